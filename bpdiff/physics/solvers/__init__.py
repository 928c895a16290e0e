"""Solvers of the Lippmann–Schwinger equation, behind the one `interface`."""
