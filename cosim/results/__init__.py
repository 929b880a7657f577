"""Result folders: choosing them, filling them, opening them and exporting them."""

from cosim.results.run import FORMAT, WHOLE, Run, read_summary

__all__ = ["FORMAT", "WHOLE", "Run", "read_summary"]
