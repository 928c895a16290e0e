"""The paper's measures of error as its tables computed them, the coverage of error bars, and tests of a posterior.

`samples` are (..., sample, y, x) and `truth` is (..., y, x), as NumPy or JAX arrays. All functions work under `jit` and
`vmap`, and those that are continuous under `grad`. Most give one value a medium. Samples in the very shape of the truth
count as one estimate of each medium. A model's samples are blurred, so compare them with `blur(eta, model.blur)`, as
the paper does and as `bpdiff.evaluate` does for you.
"""

from bpdiff.media.blur import blur
from bpdiff.metrics.pointwise import coverage, crps, melr, relative_misfit, rrmse, spread
from bpdiff.metrics.posterior_tests import ranks, tarp
from bpdiff.metrics.sinkhorn import sinkhorn_cost, sinkhorn_divergence

__all__ = [
    "blur",
    "coverage",
    "crps",
    "melr",
    "ranks",
    "relative_misfit",
    "rrmse",
    "sinkhorn_cost",
    "sinkhorn_divergence",
    "spread",
    "tarp",
]
