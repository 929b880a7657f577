"""ANDES's equations and an implicit trapezoidal integrator, in machine code.

`kernels` and `blocks` write a function for each model, `newton` and `sparse_lu` are the integrator
that calls them, `machine_code` compiles and keeps both, and `engine` ties them to a system.
"""
