"""Attacks on simulated streams."""
