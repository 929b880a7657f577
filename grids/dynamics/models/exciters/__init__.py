"""Excitation systems, in the three families of IEEE 421.5: DC, AC and static."""
