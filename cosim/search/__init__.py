"""Searches for the most harmful attack that a defence lets through."""
