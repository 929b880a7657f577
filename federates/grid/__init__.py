"""Federates that play the power system."""
