"""Time references and the clocks that follow them."""
