"""Links to real equipment, outside programs and recordings."""
