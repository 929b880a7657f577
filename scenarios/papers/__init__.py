"""The experiments of the papers, for `cosim reproduce`."""
