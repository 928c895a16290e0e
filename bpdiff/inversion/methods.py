"""The inversions by name."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from bpdiff.errors import BpdiffError, require_choice
from bpdiff.inversion.estimate import Estimate
from bpdiff.inversion.fwi import fwi
from bpdiff.inversion.gauss_newton import gauss_newton
from bpdiff.inversion.linear import fbp, least_squares
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Data

Bounds = Sequence[float] | None


@dataclasses.dataclass(frozen=True)
class Inversion:
    """`estimate(data, acquisition, tick)` inverts one measurement, and calls `tick` once an iteration."""

    estimate: Callable[..., Estimate]
    takes_bounds: bool = False
    one_medium_a_core: bool = False  # the others share out the work on one medium among the cores themselves
    fits_to_noise: bool = False  # so that a residual above the noise points to a fault in the data

    def estimate_each(self, data: Data, acquisition: Acquisition, tick: Callable[[], None]) -> list[Estimate]:
        estimate = functools.partial(self.estimate, acquisition=acquisition, tick=tick)
        return in_parallel(estimate, data) if self.one_medium_a_core else [estimate(one) for one in data]


METHODS = {
    "fbp": Inversion(fbp),
    "least_squares": Inversion(least_squares),
    "fwi": Inversion(fwi),
    "gauss_newton": Inversion(gauss_newton, takes_bounds=True, one_medium_a_core=True, fits_to_noise=True),
}


def inversion_named(method: str, bounds: Bounds = None) -> Inversion:
    require_choice("method", method, METHODS)
    inversion = METHODS[method]
    if bounds is None:
        return inversion
    if not inversion.takes_bounds:
        raise BpdiffError(f"The method {method} takes no bounds. Leave them out, or use gauss_newton.")
    if np.shape(bounds) != (2,) or not (bounds[0] <= 0 <= bounds[1] and bounds[0] < bounds[1]):
        raise BpdiffError(f"The bounds are {bounds}. Give the lowest and the highest η, with the background 0 between.")
    physical = max(float(bounds[0]), LOWEST_CONTRAST), float(bounds[1])
    return dataclasses.replace(inversion, estimate=functools.partial(inversion.estimate, bounds=physical))
