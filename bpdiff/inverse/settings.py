"""What a researcher may change in Gauss–Newton, and what a callback sees of it."""

import dataclasses

from bpdiff.errors import BpdiffError, require_integer, require_positive
from bpdiff.inverse.noise import SOLVER_ERROR
from bpdiff.typing import Image


@dataclasses.dataclass(frozen=True, kw_only=True)
class InversionSettings:
    """The settings of Gauss–Newton, to be passed as `invert(..., method="gauss_newton", settings=...)`.

    Args:
        solver_error: the share of the data's norm that the grid may get wrong. That is never held against a fit.
        price: a further unknown must divide the unexplained power, with the solver's error, by about this factor.
            At 1, many perfect rigs would be given a needless unknown.
        max_hypotheses: the most hypotheses that are fitted. With 1 no fault, unknown or other start is tried.
        max_steps: the most Gauss–Newton steps in the last phase, which sharpens the image.
        tolerance: the relative change of the medium at which that phase ends. For metal it is always 0.03.

    Examples:
        >>> bpdiff.InversionSettings(max_steps=30, tolerance=0.01).price
        1.8
    """

    solver_error: float = SOLVER_ERROR
    price: float = 1.8
    max_hypotheses: int = 24
    max_steps: int = 10
    tolerance: float = 0.04

    def __post_init__(self) -> None:
        for name in ("solver_error", "price", "tolerance"):
            require_positive(name, getattr(self, name))
        for name in ("max_hypotheses", "max_steps"):
            require_integer(name, getattr(self, name))
        if self.price < 1:
            raise BpdiffError(f"price is {self.price}, which would reward needless unknowns. Give 1 or more.")


@dataclasses.dataclass(frozen=True, eq=False)
class InversionProgress:
    """What the `callback` of `invert` is given before each step of Gauss–Newton.

    Attributes:
        step: the number of steps taken so far for this medium, under all hypotheses together.
        eta: the real part of the present medium, (y, x).
        misfit: ‖predicted − data‖ / ‖data‖, over the frequencies that the fit has reached.
        frequencies: the frequencies that the fit has reached.
        hypothesis: in words, what is being tried. It is "" for the data as they are stated.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> eta = np.pad(np.full((6, 6), 0.3), 5)
        >>> seen = []
        >>> result = bpdiff.invert(bpdiff.simulate(eta, ring), ring, method="gauss_newton", callback=seen.append)
        >>> seen[0].step, bool(seen[-1].misfit < 0.1 * seen[0].misfit)
        (0, True)
    """

    step: int
    eta: Image
    misfit: float
    frequencies: tuple[float, ...]
    hypothesis: str
