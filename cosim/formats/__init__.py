"""Bytes and text: protocols, recordings, Parquet and the packed block."""
