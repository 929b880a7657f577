"""Runs a planned scenario as a HELICS federation."""
