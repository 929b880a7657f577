"""Instruments, and the links that carry their data."""
