"""ANDES systems: their models, steady state, two engines, simulation and linearisation."""
