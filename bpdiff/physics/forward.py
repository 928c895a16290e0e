"""From media to data, and to the waves inside them."""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex
from numpy.typing import ArrayLike

from bpdiff import resources
from bpdiff.errors import BpdiffError, require_choice, require_integer
from bpdiff.physics.acquisition import Acquisition, at_frequencies, is_volume, wavelengths_across
from bpdiff.physics.equations.density import equation_for
from bpdiff.physics.green.stencil import ORDERS, phase_lag
from bpdiff.physics.inputs import checked_contrast, checked_density, common_shape
from bpdiff.physics.optics.multislice import STRONGEST, strength
from bpdiff.physics.refinement import (
    CONVERGED,
    FACTORS,
    MOST_LAG,
    finer_acquisition,
    may_need_refinement,
    refined_medium,
)
from bpdiff.physics.scattering import Scattering, scattering_problems, solving_bytes
from bpdiff.physics.solvers.interface import InexactSolver, Solver, solver_named
from bpdiff.physics.threads import in_parallel
from bpdiff.physics.waves import about_empty_space, takes_slices
from bpdiff.typing import Potential

Solve = Callable[[Solver, Scattering, Sequence[Potential]], list[np.ndarray]]  # the result for each medium of a batch
SolverFor = Callable[[Acquisition], Solver]
Medium = tuple[np.ndarray, ...]  # η, and then the density if there is one


def simulate(
    eta: ArrayLike,
    acquisition: Acquisition | None = None,
    *,
    density: ArrayLike | None = None,
    solver: str = "auto",
    order: int = 8,
    refinement: int | None = None,
) -> Complex[np.ndarray, "*batch frequency receiver source"]:
    """The scattered field at the receivers, for (Δ + ω²(1 + η)) u = −ω² η u_inc with time factor exp(−iωt).

    These are the paper's equations 4 and 5. The result is complex, (..., frequency, receiver, source).
    With a density ρ the total field obeys ρ ∇·(∇u/ρ) + ω²(1 + η) u = 0, and so does a TE wave, with ρ = 1 + η.

    Args:
        eta: the contrast, (..., y, x) or (..., z, y, x), with a real part above −1. Im η > 0 absorbs, or Im η < 0 if
            the acquisition has exp(+iωt). It is that of the lowest frequency, and the acquisition's `loss_exponent`
            or `permittivity` says what it is at the others.
        acquisition: the paper's by default.
        density: ρ, relative to the background's: one image (y, x), or one for each medium. η is still that of the
            speed, (background's / medium's)² − 1.
        solver: "host" works on the CPU, on each medium's support, and "jax" advances batches of media together on
            JAX's devices. "auto" is "jax" on a GPU with enough memory, and otherwise "host". "sparse_lu" factorises
            the whole grid. All solve the same discrete problem.
        order: of the finite differences: 2, 4, 6 or 8. A volume has none: it takes the Green's function itself.
        refinement: how many times finer than the acquisition's the solver's grid is. By default, each medium is solved
            at each frequency on a grid that brings it within 3% of the converged field, where a pixel is the medium's
            mean over its cell. On the paper's ring, media no stronger than the paper's keep its grid, and so its data.

    A camera's pictures come from multi-slice propagation if that is accurate for all the media, and the last three
    arguments then play no part. `from_sinogram` can state the propagation.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=(0.5, 1, 2), sources=4)
        >>> bpdiff.simulate(bpdiff.random_media("squares", 5, grid_size=16), ring).shape
        (5, 3, 16, 4)
    """
    acquisition = acquisition or Acquisition()
    solver_for, shape = functools.partial(solver_named, solver), acquisition.data_shape[1:]
    if takes_slices(acquisition) and density is None and _suits_slices(checked_contrast(eta, acquisition), acquisition):
        return _by_slices(eta, acquisition)
    if refinement == 1:
        warn_of_dispersion(acquisition, order)
    return _solve_each(eta, density, acquisition, order, refinement, solver_for, _data, shape)


def modelled_data(
    eta: ArrayLike, acquisition: Acquisition, density: ArrayLike | None = None
) -> Complex[np.ndarray, "*batch frequency receiver source"]:
    """The data as Gauss–Newton models them: on the stated grid, and by the FFT's Green's operator if it is large."""
    if takes_slices(acquisition):
        return _by_slices(eta, acquisition)
    shape = acquisition.data_shape[1:]
    return _solve_each(eta, density, acquisition, 8, 1, lambda _: InexactSolver(), _data, shape)


def _suits_slices(media: np.ndarray, acquisition: Acquisition) -> bool:
    """Whether the camera states multi-slice propagation, or all these media are weak enough for it."""
    is_stated = acquisition.camera and acquisition.camera.propagation
    each = media.reshape(-1, *acquisition.grid.shape)
    return bool(is_stated) or all(strength(medium, acquisition) <= STRONGEST for medium in each)


def _by_slices(eta: ArrayLike, acquisition: Acquisition) -> np.ndarray:
    media, parts = checked_contrast(eta, acquisition), about_empty_space(acquisition, Scattering)
    data = np.empty((*acquisition.grid.batch_of(media.shape), *acquisition.data_shape), np.complex64)
    for index in np.ndindex(data.shape[:-3]):
        data[index] = [part.about(part.problem.potential(media[index])).at_antennas() for part in parts]
    return data


def _data(solver: Solver, problem: Scattering, etas: Sequence[Potential]) -> list[np.ndarray]:
    return solver.data_of_each(problem, etas)


def warn_of_dispersion(acquisition: Acquisition, order: int) -> None:
    """Warns of numerical dispersion at the highest stencil order. Whoever picks a lower order wants its error."""
    if order == max(ORDERS) and (problem := dispersion(acquisition)):
        warnings.warn(problem, stacklevel=3)


def dispersion(acquisition: Acquisition) -> str | None:
    """The text of a warning, with the remedy, if numerical dispersion on this grid is too large. Otherwise None."""
    omega, n, order = 2 * np.pi * wavelengths_across(acquisition).max(), acquisition.grid_size, max(ORDERS)
    if is_volume(acquisition) or (lag := phase_lag(n, omega, order)) <= MOST_LAG:
        return None
    enough = math.ceil((n - 1) * (lag / MOST_LAG) ** (1 / (order - 1))) + 1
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
    refinement: int | None = None,
) -> Complex[np.ndarray, "*batch y x"]:
    """The wave u = u_inc + u_scattered on the grid (the paper's equations 1 and 3), as (..., frequency, source, y, x).

    A volume has z before y. The arguments are those of `simulate`.

    Examples:
        In empty space it is the incident plane wave, of modulus 1:

        >>> field = bpdiff.total_field(np.zeros((16, 16)), bpdiff.Acquisition(grid_size=16, frequencies=[2], sources=4))
        >>> field.shape, np.allclose(abs(field), 1)
        ((1, 4, 16, 16), True)
    """
    acquisition = acquisition or Acquisition()
    if acquisition.camera:  # its pixels take the most memory, and the field does not depend on them
        one: dict[str, Any] = {"camera": None, "receivers": 1, "receiver_kind": "far", "detector": "field"}
        acquisition = dataclasses.replace(acquisition, mask=None, **one)
    solver_for, grid = functools.partial(solver_named, solver), acquisition.grid

    def solve(solver: Solver, problem: Scattering, etas: Sequence[Potential]) -> list[np.ndarray]:
        return [on_stated_grid(problem, fields) for fields in solver.fields_of_each(problem, etas)]

    def on_stated_grid(problem: Scattering, solved: np.ndarray) -> np.ndarray:
        stated = slice(None, None, (problem.acquisition.grid_size - 1) // (acquisition.grid_size - 1))
        fields = problem.values(solved).reshape(-1, *problem.grid.shape)[:, *grid.dimensions * [stated]]
        return problem.sources._replace(fields=fields.reshape(-1, grid.size)).of_each_antenna().reshape(-1, *grid.shape)

    if refinement == 1:
        warn_of_dispersion(acquisition, order)
    shape = (len(acquisition.sources), *grid.shape)
    return _solve_each(eta, density, acquisition, order, refinement, solver_for, solve, shape)


def _solve_each(
    eta: ArrayLike,
    density: ArrayLike | None,
    acquisition: Acquisition,
    order: int,
    refinement: int | None,
    solver_for: SolverFor,
    solve: Solve,
    shape: tuple[int, ...],
) -> np.ndarray:
    """What `solve` gives for each medium at each frequency, as (..., frequency, *shape)."""
    require_choice("stencil order", order, ORDERS)
    if refinement is not None:
        require_integer("refinement", refinement)
    media, shape = checked_contrast(eta, acquisition), (len(acquisition.frequencies), *shape)
    images = [media] if density is None else [media, checked_density(density, acquisition)]
    grid, whole = acquisition.grid, common_shape(media.shape, images[-1].shape)
    flat = list(zip(*(np.broadcast_to(image, whole).reshape(-1, *grid.shape) for image in images), strict=True))
    output_bytes = 8 * len(flat) * np.prod(shape, dtype=float)
    resources.require_memory("This simulation", output_bytes, "Simulate fewer media at a time.")
    results = np.empty((len(flat), *shape), np.complex64)
    kind = equation_for(acquisition.polarisation, density is not None).scattering
    problems = scattering_problems(acquisition, order, kind)

    solver = solver_for(acquisition)

    def fill(task: tuple[int, list[int]]) -> None:
        frequency, batch = task
        problem = problems[frequency]
        results[batch, frequency] = solve(solver, problem, [problem.potential(*flat[medium]) for medium in batch])

    if refinement in (None, 1):
        slowest_first = itertools.product(reversed(range(len(problems))), _batches(flat, solver))
        in_parallel(fill, slowest_first, solver.side_by_side(acquisition))
    for frequency, problem in enumerate(problems if refinement != 1 else ()):
        at_frequency = [(problem.contrast(contrast), *rest) for contrast, *rest in flat]
        if refinement is None:
            _refine_until_converged(results[:, frequency], at_frequency, problem, frequency, solver_for, solve)
        elif refinement > 1:
            results[:, frequency] = _on_finer_grid(at_frequency, problem, frequency, refinement, solver_for, solve)
    return results.reshape(*grid.batch_of(whole), *shape)


def _batches(media: Sequence[Medium], solver: Solver) -> list[list[int]]:
    """The media's numbers in batches, the strongest first. A batch waits for its slowest, so like goes with like."""
    order = sorted(range(len(media)), key=lambda index: -np.abs(media[index][0]).sum())
    size = max(solver.batch_size(len(media)), 1)
    return [order[start : start + size] for start in range(0, len(media), size)]


def _refine_until_converged(
    results: np.ndarray,
    media: Sequence[Medium],
    problem: Scattering,
    frequency: int,
    solver_for: SolverFor,
    solve: Solve,
) -> None:
    """Replaces the `results` of the stated grid by those of finer and finer ones, until two in a row agree.

    A result that the first refinement confirms stays as it is.
    """
    pending = [
        index
        for index, (contrast, *density) in enumerate(media)
        if may_need_refinement(contrast, density[0] if density else None, problem.acquisition, frequency)
    ]
    for factor in FACTORS:
        if not pending:
            return
        finer = _on_finer_grid([media[index] for index in pending], problem, frequency, factor, solver_for, solve)
        unsettled = []
        for index, values in zip(pending, finer, strict=True):
            agrees = np.linalg.norm(values - results[index]) <= CONVERGED * np.linalg.norm(values)
            if not agrees or factor > FACTORS[0]:
                results[index] = values
            if not agrees:
                unsettled.append(index)
        pending = unsettled
    if pending:
        raise BpdiffError(
            f"At the frequency {problem.acquisition.frequencies[frequency]:g}, the waves in medium {pending[0]} still "
            f"change on a grid {FACTORS[-1]} times as fine, as they do at a sharp resonance. Give the medium some "
            "absorption, or choose a grid yourself with refinement=."
        )


def _on_finer_grid(
    media: Sequence[Medium], problem: Scattering, frequency: int, factor: int, solver_for: SolverFor, solve: Solve
) -> list[np.ndarray]:
    """What `solve` gives on a grid `factor` times as fine as that of `problem`, for media at its own frequency."""
    stated, kind = at_frequencies(problem.acquisition, [frequency]), type(problem)
    acquisition = finer_acquisition(stated, factor)
    needed = solving_bytes(acquisition, kind)
    share = (resources.total_memory() / needed) ** (1 / stated.grid.dimensions)  # of the points a side
    resources.require_memory(
        f"At the frequency {stated.frequencies[0]:g}, a grid {factor} times as fine as the stated one",
        needed,
        f"What fits is a {stated.grid.name} {share:.0%} as wide at this spacing, or about "
        f"{resources.total_memory() / needed:.0%} of the antennas. "
        f"refinement={min(max(int(share * factor), 1), factor - 1)} fits too, but may be far from the true waves.",
    )
    finer, solver = kind(acquisition, stated.frequencies[0], problem.order), solver_for(acquisition)

    def of_batch(batch: list[int]) -> Iterable[tuple[int, np.ndarray]]:
        etas = [finer.potential(*(refined_medium(image, factor) for image in media[index])) for index in batch]
        return zip(batch, solve(solver, finer, etas), strict=True)

    workers = solver.side_by_side(acquisition) if 2 * needed < resources.total_memory() / resources.core_count() else 1
    solved = dict(itertools.chain(*in_parallel(of_batch, _batches(media, solver), workers)))
    return [solved[index] for index in range(len(media))]
