"""The forward problem: how a medium scatters waves. Only `differentiable`, `traced` and `solvers.device` need JAX."""
