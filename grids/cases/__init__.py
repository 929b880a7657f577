"""Bundled cases and users' own files, read and started as ANDES systems."""
