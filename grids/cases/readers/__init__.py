"""Readers of users' case files."""
