"""What an estimator can and cannot see, worked out from a scenario with no search."""
