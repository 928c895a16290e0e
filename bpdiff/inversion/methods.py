"""The inversions by name."""

import dataclasses
from collections.abc import Callable

from bpdiff.errors import require_choice
from bpdiff.inversion.estimate import Estimate
from bpdiff.inversion.fwi import fwi
from bpdiff.inversion.linear import fbp, least_squares
from bpdiff.inversion.request import Request
from bpdiff.inversion.verdict import gauss_newton
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.free_space import media_at_once
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Data, Measurement, Progress


@dataclasses.dataclass(frozen=True)
class Inversion:
    """`estimate` inverts one measurement, and calls its last argument once an iteration."""

    estimate: Callable[[Measurement, Acquisition, Request, Progress], Estimate]
    arguments: tuple[str, ...] = ()  # those of `invert` that it takes
    one_medium_a_core: bool = False  # the others share out the work on one medium among the cores themselves
    fits_to_noise: bool = False  # so that a residual above the noise points to a fault in the data

    def estimate_each(
        self, data: Data, acquisition: Acquisition, request: Request, progress: Progress
    ) -> list[Estimate]:
        def estimate(one: Measurement) -> Estimate:
            return self.estimate(one, acquisition, request, progress)

        return (
            in_parallel(estimate, data, media_at_once(acquisition))
            if self.one_medium_a_core
            else [*map(estimate, data)]
        )


METHODS = {
    "fbp": Inversion(fbp),
    "least_squares": Inversion(least_squares),
    "fwi": Inversion(fwi, ("absorption", "background")),
    "gauss_newton": Inversion(
        gauss_newton,
        ("bounds", "absorption", "self_calibrate", "background"),
        one_medium_a_core=True,
        fits_to_noise=True,
    ),
}


def inversion_named(method: str, request: Request) -> Inversion:
    require_choice("method", method, METHODS)
    request.require_only(f"The method {method}", "gauss_newton", *METHODS[method].arguments)
    return METHODS[method]
