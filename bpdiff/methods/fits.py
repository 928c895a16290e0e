"""The Gauss–Newton fits of a batch, from which the methods that solve the wave equation begin."""

from collections.abc import Callable
from typing import TypeVar

from bpdiff.inverse.fit import Findings
from bpdiff.inverse.instrument import Unknown
from bpdiff.inverse.request import Request
from bpdiff.inverse.selection.loop import Selected
from bpdiff.inverse.verdict.report import fit_and_judge
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.equations.density import equation_for
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.linearisation import about_empty_space
from bpdiff.physics.standing import solvable
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Data, Progress

Kept = TypeVar("Kept")


def fit_each(
    data: Data,
    acquisition: Acquisition,
    request: Request,
    progress: Progress,
    keep: Callable[[Selected, Findings], Kept],
) -> list[Kept]:
    """Fits each medium by Gauss–Newton, one a core. A fit holds large fields, so only what `keep` takes is kept."""
    kind = equation_for(acquisition.polarisation, Unknown.DENSITY in request.required).scattering
    about_empty_space(solvable(acquisition).acquisition, kind)  # once, and not once a thread
    requests = request.for_each(data)

    def one(index: int) -> Kept:
        return keep(*fit_and_judge(data[index], acquisition, requests[index], progress))

    return in_parallel(one, range(len(data)), media_at_once(acquisition))
