"""Oscillation monitors that survive data injection, and the Prony baseline."""
