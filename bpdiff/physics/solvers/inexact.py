"""Inexact solves on the whole grid, for a medium that changes a little at each step of an inversion."""

import numpy as np
from jaxtyping import Inexact

from bpdiff.physics.green.free_space import is_large
from bpdiff.physics.scattering import Scattering
from bpdiff.physics.solvers.krylov import improve_block, solve_block
from bpdiff.physics.threads import in_pieces

_FIELD_TOLERANCE = 0.02  # of the residual. A linearisation's variational data err by the square of this
_DATA_TOLERANCE = 1e-3  # of the residual, where the data come from the sources' fields alone
_FIELDS_TOGETHER = 6  # fields in one Krylov space on a large grid, where more would cost more than they save
_CONTRAST_FLOOR = 0.01  # of the peak: every pixel counts this much in the residual of a field


def improved_fields(
    problem: Scattering, eta: Inexact[np.ndarray, " pixel"], waves: np.ndarray, guess: np.ndarray, transpose: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Approximate solutions u of u = waves + K η u, iterated from `guess`, and the values of waves + K η u."""
    weight = np.sqrt(np.abs(eta) / np.abs(eta).max() + np.float32(_CONTRAST_FLOOR))
    strength, (inexact, improved) = eta / weight, (np.empty_like(waves) for _ in range(2))

    def operator(fields: np.ndarray) -> np.ndarray:
        return fields - weight * problem.scatter(fields * strength, transpose)

    def solve(some: slice) -> None:
        # The strong and the weak modes are solved to the same relative accuracy.
        scale = weight / np.linalg.norm(waves[some], axis=1, keepdims=True)
        solution, residual = improve_block(operator, waves[some] * scale, guess[some] * scale, _FIELD_TOLERANCE)
        inverse = 1 / scale  # a complex quotient takes seven times as long as a product
        np.multiply(solution, inverse, out=inexact[some])
        np.multiply(solution + residual, inverse, out=improved[some])

    in_pieces(solve, len(waves), _FIELDS_TOGETHER if is_large(problem.acquisition) else len(waves))
    return inexact, improved


def source_fields(problem: Scattering, eta: Inexact[np.ndarray, " pixel"]) -> np.ndarray | None:
    """The sources' total fields, solved without a guess to a residual of about 1e-3. None if the iteration fails."""
    contrast, fields = eta.astype(np.complex64), problem.incident.copy()

    def solve(some: slice) -> bool:
        scale = np.abs(fields[some]).max()
        found = solve_block(lambda u: u - problem.scatter(contrast * u, False), fields[some] / scale, _DATA_TOLERANCE)
        fields[some] = 0 if found is None else scale * found
        return found is not None

    return fields if all(in_pieces(solve, len(fields), _FIELDS_TOGETHER)) else None
