"""The baseline solver: SciPy's `splu` with its defaults, one factorisation a frequency for all sources."""

import numpy as np
import scipy.sparse.linalg

from bpdiff import Acquisition
from bpdiff.physics import antennas
from bpdiff.physics.green.stencil import LAYER
from bpdiff.physics.solvers.sparse_lu import helmholtz_matrix


def simulate(eta: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    interior, data = np.flatnonzero(np.pad(np.ones(eta.shape), LAYER)), []
    for frequency in acquisition.frequencies:
        omega = antennas.angular_frequency(acquisition, frequency)
        matrix = helmholtz_matrix(eta, omega, 8)
        forcing = np.zeros((matrix.shape[0], len(acquisition.sources)), complex)
        forcing[interior] = -(omega**2) * (eta.ravel() * antennas.incident_fields(acquisition, omega)).T
        data.append(
            antennas.interpolation_matrix(acquisition) @ scipy.sparse.linalg.splu(matrix).solve(forcing)[interior]
        )
    return np.array(data)
