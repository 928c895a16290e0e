"""The solver "jax": the discrete problem of `Scattering` in JAX alone, with static shapes and no callback."""
