"""What a scenario can `use`, one folder per role."""
