"""How much false flow gets past a state estimator's tests, and what to do about it."""
