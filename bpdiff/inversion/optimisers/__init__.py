"""Gauss–Newton and L-BFGS, with their inner solvers. They know no hypothesis."""
