"""The observers under `variant: network`: a reduced swing model and a sparse AC network."""
