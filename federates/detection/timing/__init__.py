"""Detectors of attacks on time synchronisation."""
