"""The page of a running scenario, on which it is watched and changed by hand."""
