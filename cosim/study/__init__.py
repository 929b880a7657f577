"""Batches of runs, and their scores."""
