"""Whole jobs as a script or the command calls them: each does its work and writes its report."""
