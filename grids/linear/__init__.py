"""Linear models: swing equations, load-frequency control and ring-downs."""
