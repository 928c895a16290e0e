"""Filtered back-projection: the direct inverse of the Born approximation.

The data are first turned into those of a full circle of plane waves and far-field receivers, by the combinations of
the real antennas that imitate them best. Those data are the medium's Fourier transform at k = ω(r − s), and the
filter ω²|sin(θ_r − θ_s)| is the Jacobian of that change of variables.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bpdiff.arrays import matmul, namespace
from bpdiff.errors import BpdiffError
from bpdiff.physics import antennas
from bpdiff.physics.acquisition import Acquisition, receivers_move
from bpdiff.physics.arguments import MAX_ANTENNAS
from bpdiff.physics.products import back_project
from bpdiff.physics.scattering import Scattering, scattering_problems
from bpdiff.typing import Data

_FITTED_RADIUS = 0.45  # of the width: the medium is taken to lie within it
_DAMPING = 1e-3


class _FarField(NamedTuple):
    omega: float
    outgoing: Complex[np.ndarray, "direction pixel"]
    incoming: Complex[np.ndarray, "direction pixel"]
    from_receivers: Complex[np.ndarray, "direction receiver"]
    from_sources: Complex[np.ndarray, "direction source"]
    jacobian: Float[np.ndarray, "direction direction"]
    wavenumber: Float[np.ndarray, "direction direction"]


def back_projections(data: Data, acquisition: Acquisition) -> Complex[np.ndarray, "*batch frequency y x"]:
    """One filtered back-projection a frequency. For a weak medium, its real part is η up to the wavenumber 2ω.

    The data may be NumPy's or JAX's.
    """
    data, acquisition = _with_fixed_receivers(data, acquisition)
    return namespace(data).stack(
        [_image(far, data[..., index, :, :], 1.0) for index, far in enumerate(_far_fields(acquisition))], -3
    )


def plain_back_projection(data: Data, acquisition: Acquisition, frequency: int) -> Complex[np.ndarray, "*batch y x"]:
    """Σ_{r,s} exp(iω(r − s)·x) F(r, s) for the far field F at the frequency of that number: no filter is applied."""
    data, acquisition = _with_fixed_receivers(data, acquisition)
    far = _far_fields(acquisition)[frequency]
    return _image(far, data[..., frequency, :, :], 1 / far.jacobian)


def wideband_back_projection(data: Data, acquisition: Acquisition) -> Float[np.ndarray, "*batch y x"]:
    """One real image from the back-projections at all frequencies.

    Each of the image's wavenumbers comes from the lowest frequency that reaches it, where the Born approximation is
    best.
    """
    fields, images = _far_fields(acquisition), []
    for index, far in enumerate(fields):
        covered = [np.clip(2.5 * (1 - far.wavenumber / (2 * other.omega)), 0, 1) for other in fields[:-1]]
        window = np.diff([0 * far.wavenumber, *covered, 1 + 0 * far.wavenumber], axis=0)[index]
        images.append(_image(far, data[..., index, :, :], window.astype(np.float32)).real)
    return np.sum(images, axis=0)


def _with_fixed_receivers(data: Data, acquisition: Acquisition) -> tuple[Data, Acquisition]:
    """The filter needs receivers that stand still. So a moving detector becomes one at each place, with gaps of 0."""
    if not receivers_move(acquisition):
        return data, acquisition
    places, indices = antennas.receiver_places(acquisition)
    if len(places) > MAX_ANTENNAS:
        raise BpdiffError(
            f"The moving receivers stand at {len(places):,} places in all, and the limit is {MAX_ANTENNAS:,} for the "
            "latent 'fbp'. Keep fewer sources or receivers: two a wavelength are enough."
        )
    sources = np.arange(data.shape[-1])
    receiver_at = np.full((len(places), len(sources)), -1)
    receiver_at[indices.T, sources] = np.arange(data.shape[-2])[:, None]
    spread = data[..., receiver_at, sources] * (receiver_at >= 0)
    points = places if acquisition.receiver_kind == "far" else acquisition.centre + acquisition.width * places
    return spread, dataclasses.replace(acquisition, receivers=points, mask=None)  # type: ignore[arg-type]


def _image(far: _FarField, data: np.ndarray, window: np.ndarray | float) -> Complex[np.ndarray, "*batch y x"]:
    filtered = matmul(matmul(far.from_receivers, data), far.from_sources.T) * (far.jacobian * window)
    one_image = functools.partial(back_project, far.outgoing, far.incoming)
    images = namespace(data).vectorize(one_image, signature="(r,s)->(pixel)")(filtered)
    return images.reshape(*data.shape[:-2], *2 * (math.isqrt(images.shape[-1]),))


@functools.lru_cache(maxsize=3)
def _far_fields(acquisition: Acquisition) -> list[_FarField]:
    return [_far_field(problem) for problem in scattering_problems(acquisition, 8, Scattering)]


def _far_field(problem: Scattering) -> _FarField:
    n, omega = problem.acquisition.grid_size, abs(problem.omega.real)
    count = 4 * math.ceil((1.25 * omega + 16) / 4)  # a multiple of 4 keeps the symmetries of the square
    step = 2 * np.pi / count
    angles = step * np.arange(count)
    incoming = antennas.plane_waves(np.stack([np.cos(angles), np.sin(angles)], 1), n, omega).astype(np.complex64)
    inside = np.hypot(*antennas.pixel_positions(n)) <= _FITTED_RADIUS

    def imitate(wanted: np.ndarray, available: np.ndarray) -> np.ndarray:
        fields = available[:, inside].astype(complex)
        gram = fields @ fields.conj().T
        gram += _DAMPING * np.linalg.norm(gram, 2) * np.eye(len(gram))
        return np.linalg.solve(gram, fields @ wanted[:, inside].conj().T).conj().T.astype(np.complex64)

    between = angles[:, None] - angles
    # step/6 where the sine vanishes is the trapezoid rule's correction at a kink. Each k is reached twice.
    jacobian = (omega * step / (n - 1)) ** 2 / (8 * np.pi**2) * np.maximum(np.abs(np.sin(between)), step / 6)
    return _FarField(
        omega,
        incoming.conj(),
        incoming,
        imitate(incoming.conj(), problem.receivers.of_each_antenna()),
        imitate(incoming, problem.sources.of_each_antenna()),
        jacobian.astype(np.float32),
        2 * omega * np.abs(np.sin(between / 2)),
    )
