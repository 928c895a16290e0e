"""From media to data."""

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from bpdiff import resources
from bpdiff.errors import require_choice
from bpdiff.physics.acquisition import Acquisition, checked_media
from bpdiff.physics.scattering import scattering_problems
from bpdiff.physics.stencil import ORDERS
from bpdiff.physics.threads import in_parallel

SOLVERS = ("auto", "sparse_lu")


def simulate(
    eta: ArrayLike, acquisition: Acquisition | None = None, *, solver: str = "auto", order: int = 8
) -> Complex[np.ndarray, "*batch frequency receiver source"]:
    """The scattered field at the receivers, for (Δ + ω²(1 + η)) u = −ω² η u_inc with time factor exp(−iωt).

    Args:
        eta: the contrast, (..., y, x), real and above −1.
        acquisition: the paper's by default.
        solver: "auto" works on the medium's support, and "sparse_lu" factorises the whole grid. Both solve the same
            discrete problem.
        order: of the finite differences: 2, 4, 6 or 8.
    """
    acquisition = acquisition or Acquisition()
    require_choice("solver", solver, SOLVERS)
    require_choice("stencil order", order, ORDERS)
    media = checked_media(eta, acquisition)
    flat = media.reshape(-1, *media.shape[-2:])
    output_bytes = 8 * len(flat) * np.prod(acquisition.data_shape, dtype=float)
    resources.require_memory("This simulation", output_bytes, "Simulate fewer media at a time.")
    data = np.empty((len(flat), *acquisition.data_shape), np.complex64)
    problems = scattering_problems(acquisition, order)

    def solve(task: tuple[int, int]) -> None:
        frequency, medium = task
        method = problems[frequency].data if solver == "auto" else problems[frequency].data_by_sparse_lu
        data[medium, frequency] = method(flat[medium])

    slowest_first = reversed(list(np.ndindex(len(problems), len(flat))))
    in_parallel(solve, slowest_first, workers=None if solver == "auto" else 1)
    return data.reshape(*media.shape[:-2], *acquisition.data_shape)
