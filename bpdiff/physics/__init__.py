"""The forward problem: how a medium scatters waves. NumPy and SciPy, except for `differentiable`."""
