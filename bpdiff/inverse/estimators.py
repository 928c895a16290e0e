"""The inversions by name."""

import dataclasses
from collections.abc import Sequence

from bpdiff.errors import choice
from bpdiff.inverse.baselines import judged as baselines
from bpdiff.inverse.baselines.judged import Estimator
from bpdiff.inverse.fit import Estimate
from bpdiff.inverse.request import Request
from bpdiff.inverse.verdict.report import fit_and_judge
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Data, Measurement, Progress


def gauss_newton(data: Measurement, acquisition: Acquisition, request: Request, progress: Progress) -> Estimate:
    selected, findings = fit_and_judge(data, acquisition, request, progress)
    return Estimate(selected.fit.misfit.contrast.real, selected.fit.converged, findings)


@dataclasses.dataclass(frozen=True)
class Inversion:
    """A method of `invert`. `estimate` inverts one measurement, and calls its last argument once an iteration."""

    estimate: Estimator
    arguments: tuple[str, ...] = ()  # the optional arguments of `invert` that it supports
    one_medium_a_core: bool = False  # if False, the method itself spreads the work on one medium over the cores

    def estimate_each(
        self, data: Data, acquisition: Acquisition, requests: Sequence[Request], progress: Progress
    ) -> list[Estimate]:
        def estimate(index: int) -> Estimate:
            return self.estimate(data[index], acquisition, requests[index], progress)

        if not self.one_medium_a_core:
            return [*map(estimate, range(len(data)))]
        # A user's own functions need not be safe in threads.
        has_own_code = requests[0].callback or requests[0].penalty
        return in_parallel(estimate, range(len(data)), 1 if has_own_code else media_at_once(acquisition))


_OWN_PARTS = ("noise", "regulariser", "callback", "settings")
METHODS = {
    "fbp": Inversion(baselines.fbp),
    "least_squares": Inversion(baselines.least_squares),
    "fwi": Inversion(baselines.fwi, ("absorption", "density", "background")),
    "gauss_newton": Inversion(
        gauss_newton, ("bounds", "absorption", "density", "self_calibrate", "background", *_OWN_PARTS), True
    ),
}


def inversion_named(method: str, request: Request) -> Inversion:
    method = choice("method", method, METHODS)
    request.require_only(f"The method {method}", "gauss_newton", *METHODS[method].arguments)
    return METHODS[method]
