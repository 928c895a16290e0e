"""Gauss–Newton and L-BFGS, with their inner solvers. The choice among hypotheses is left to `selection`."""
