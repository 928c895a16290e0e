"""Code that serves NumPy's arrays and JAX's alike. Importing this loads no JAX, which the host's solvers never need."""

import sys
from typing import Any

import numpy as np


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    others = (array for array in arrays if hasattr(array, "__array_namespace__"))
    return next((xp for array in others if (xp := array.__array_namespace__()) is not np), np)


def is_traced(values: Any) -> bool:
    """Whether JAX is tracing these values, as under `jit`, `vmap` or `grad`. They then have a shape but no numbers."""
    return "jax" in sys.modules and isinstance(values, sys.modules["jax"].core.Tracer)


def as_array(values: Any) -> Any:
    """A NumPy array of the values, unless they are traced."""
    return values if is_traced(values) else np.asarray(values)


def matmul(a: Any, b: Any) -> Any:
    """a @ b in full precision. A GPU would otherwise round the factors to ten bits, and no solve could converge."""
    return a @ b if (xp := namespace(a, b)) is np else xp.matmul(a, b, precision="highest")
