"""From media to data, and to the waves inside them."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from bpdiff import resources
from bpdiff.errors import require_choice
from bpdiff.physics.acquisition import Acquisition, wavelengths_across
from bpdiff.physics.equations.density import equation_for
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.green.stencil import ORDERS, phase_lag
from bpdiff.physics.inputs import checked_contrast, checked_density, common_shape
from bpdiff.physics.scattering import Scattering, scattering_problems
from bpdiff.physics.solvers.interface import SOLVERS, Rough
from bpdiff.physics.standing import solvable
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Potential

_MOST_LAG = 0.5  # radians
_STEEPEST_EDGE = 4.0  # in ρ, over two pixels: beyond, the data of a disc some ten pixels across err by over 5%


def simulate(
    eta: ArrayLike,
    acquisition: Acquisition | None = None,
    *,
    density: ArrayLike | None = None,
    solver: str = "auto",
    order: int = 8,
) -> Complex[np.ndarray, "*batch frequency receiver source"]:
    """The scattered field at the receivers, for (Δ + ω²(1 + η)) u = −ω² η u_inc with time factor exp(−iωt).

    These are the paper's equations 4 and 5. The result is complex, (..., frequency, receiver, source).
    With a density ρ the total field obeys ρ ∇·(∇u/ρ) + ω²(1 + η) u = 0, and so does a TE wave, with ρ = 1 + η.

    Args:
        eta: the contrast, (..., y, x), with a real part above −1. Im η > 0 absorbs, or Im η < 0 if the acquisition
            has exp(+iωt). It is that of the lowest frequency, and the acquisition's `loss_exponent` or
            `permittivity` says what it is at the others.
        acquisition: the paper's by default.
        density: ρ, relative to the background's: one image (y, x), or one for each medium. η is still that of the
            speed, (background's / medium's)² − 1.
        solver: "auto" works on the medium's support, "sparse_lu" factorises the whole grid, and "jax" shares the
            media among JAX's devices. All solve the same discrete problem.
        order: of the finite differences: 2, 4, 6 or 8.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1, 2), sources=4)
        >>> bpdiff.simulate(bpdiff.random_media("squares", 5, grid_size=16), ring).shape
        (5, 3, 16, 4)
    """
    acquisition = acquisition or Acquisition()
    require_choice("solver", solver, SOLVERS)
    chosen, gather = SOLVERS[solver], solvable(acquisition).gather

    def solve(problem: Scattering, potential: Potential) -> np.ndarray:
        return gather(chosen.data(problem, potential))

    warn_of_dispersion(acquisition, order)
    data = _solve_each(eta, density, acquisition, order, solve, acquisition.data_shape[1:], chosen.side_by_side())
    _warn_of_steep_edges(eta if acquisition.polarisation == "TE" else density)
    return data


def modelled_data(
    eta: ArrayLike, acquisition: Acquisition, density: ArrayLike | None = None
) -> Complex[np.ndarray, "*batch frequency receiver source"]:
    """The data as Gauss–Newton models them: as `simulate`, but with the FFT's Green's operator on a large grid."""
    gather = solvable(acquisition).gather

    def solve(problem: Scattering, potential: Potential) -> np.ndarray:
        return gather(Rough().data(problem, potential))

    return _solve_each(eta, density, acquisition, 8, solve, acquisition.data_shape[1:], media_at_once(acquisition))


def warn_of_dispersion(acquisition: Acquisition, order: int) -> None:
    """Warns of numerical dispersion at the highest stencil order. Whoever picks a lower order wants its error."""
    if order == max(ORDERS) and (problem := dispersion(acquisition)):
        warnings.warn(problem, stacklevel=3)


def dispersion(acquisition: Acquisition) -> str | None:
    """The text of a warning, with the remedy, if numerical dispersion on this grid is too large. Otherwise None."""
    omega, n, order = 2 * np.pi * wavelengths_across(acquisition).max(), acquisition.grid_size, max(ORDERS)
    if (lag := phase_lag(n, omega, order)) <= _MOST_LAG:
        return None
    enough = math.ceil((n - 1) * (lag / _MOST_LAG) ** (1 / (order - 1))) + 1
    return (
        f"On this grid the waves of the finite differences stray by {lag:.1f} radians across the square, which spoils "
        f"multiple scattering and the data of receivers inside it. Use {enough} points or more."
    )


def total_field(
    eta: ArrayLike,
    acquisition: Acquisition | None = None,
    *,
    density: ArrayLike | None = None,
    solver: str = "auto",
    order: int = 8,
) -> Complex[np.ndarray, "*batch frequency source y x"]:
    """The wave u = u_inc + u_scattered on the grid (the paper's equations 1 and 3), as (..., frequency, source, y, x).

    The arguments are those of `simulate`.

    Examples:
        In empty space it is the incident plane wave, of modulus 1:

        >>> field = bpdiff.total_field(np.zeros((16, 16)), bpdiff.Acquisition(grid_size=16, frequencies=[2], sources=4))
        >>> field.shape, np.allclose(abs(field), 1)
        ((1, 4, 16, 16), True)
    """
    acquisition = acquisition or Acquisition()
    require_choice("solver", solver, SOLVERS)
    chosen, shape = SOLVERS[solver], (len(acquisition.sources), acquisition.grid_size, acquisition.grid_size)

    def solve(problem: Scattering, potential: Potential) -> np.ndarray:
        return problem.sources._replace(
            fields=problem.values(chosen.total_fields(problem, potential))
        ).of_each_antenna()

    warn_of_dispersion(acquisition, order)
    fields = _solve_each(eta, density, acquisition, order, solve, shape, chosen.side_by_side())
    _warn_of_steep_edges(eta if acquisition.polarisation == "TE" else density)
    return fields


def _warn_of_steep_edges(density: ArrayLike | None) -> None:
    """Warns of large jumps of ρ. The gradient of u jumps there too, so the error is of first order in the step."""
    if density is None:
        return
    values = np.asarray(density).astype(complex)
    jump = max(np.abs(rows[..., 2:] - rows[..., :-2]).max(initial=0) for rows in (values, values.swapaxes(-1, -2)))
    if jump > _STEEPEST_EDGE:
        warnings.warn(
            f"The density, or for TE waves η, jumps by {jump:.3g} at an edge. The waves may then err by 5 to 20%, and "
            "that only halves with the step. Compare with a finer grid.",
            stacklevel=3,
        )


def _solve_each(
    eta: ArrayLike,
    density: ArrayLike | None,
    acquisition: Acquisition,
    order: int,
    solve: Callable[[Scattering, Potential], np.ndarray],
    shape: tuple[int, ...],
    workers: int | None,
) -> np.ndarray:
    """What `solve` gives for each medium at each frequency, as (..., frequency, *shape)."""
    require_choice("stencil order", order, ORDERS)
    media, shape = checked_contrast(eta, acquisition), (len(acquisition.frequencies), *shape)
    images = [media] if density is None else [media, checked_density(density, acquisition)]
    *batch, n, _ = common_shape(media.shape, images[-1].shape)
    flat = list(zip(*(np.broadcast_to(image, (*batch, n, n)).reshape(-1, n, n) for image in images), strict=True))
    output_bytes = 8 * len(flat) * np.prod(shape, dtype=float)
    resources.require_memory("This simulation", output_bytes, "Simulate fewer media at a time.")
    results = np.empty((len(flat), *shape), np.complex64)
    kind = equation_for(acquisition.polarisation, density is not None).scattering
    problems = scattering_problems(solvable(acquisition).acquisition, order, kind)

    def fill(task: tuple[int, int]) -> None:
        frequency, medium = task
        problem = problems[frequency]
        results[medium, frequency] = solve(problem, problem.potential(*flat[medium])).reshape(shape[1:])

    slowest_first = reversed(list(np.ndindex(len(problems), len(flat))))
    in_parallel(fill, slowest_first, workers)
    return results.reshape(*batch, *shape)
