"""The detector of optical tomography: a camera across the beam, which turns with it about the object.

The beam travels along s = (−sin φ, 0, cos φ) in (x, y, z), and the camera's columns run along t = (cos φ, 0, sin φ).
Its rows run along y, the axis of the turn. In two dimensions it has one row, and z is called y. A lens images the
plane at `focus` along the beam onto the pixels, which hold the scattered field there over the incident one. For the
transverse wavenumber κ, with k_z = √(k² − κ²), the Fourier diffraction theorem gives that image's spectrum as

    T(κ) (i k² / 2k_z) exp(i (k_z − k) focus) ∫ η u exp(−i (κ + k_z s)·x) dx.

The aperture T falls smoothly to 0 at grazing angles, which no lens collects.
"""

import dataclasses
import numbers

import numpy as np
from jaxtyping import Float

from bpdiff.errors import BpdiffError, require_choice, require_integer, require_positive

PROPAGATIONS = ("multislice", "full")
# κ/k over which the aperture closes. A sharp rim would ring across the whole image, and this one over two wavelengths.
RIM = 0.2

_MOST_PIXELS = 8192  # a side


@dataclasses.dataclass(frozen=True)
class Camera:
    """A camera across the beam, which turns with it. Its pixels, row after row, are the receivers of the data.

    They hold the scattered field over the incident one. `from_sinogram` makes the camera of a measurement, and
    describes the turn. Make one yourself to simulate.

    Attributes:
        shape: (column,) in two dimensions, and (row, column) in three. Its middle is on the line through the origin.
        pixel_size: in the object's space.
        focus: how far beyond the origin, along the beam, the imaged plane lies.
        propagation: the model of the waves: "multislice", "full", or None for the first wherever it is accurate.

    Examples:
        >>> beams = [[0, 0, 1], [-1, 0, 0]]
        >>> rig = bpdiff.Acquisition(wavelengths=[0.5], grid_size=8, sources=beams, camera=bpdiff.Camera((6, 10), 0.2))
        >>> bpdiff.simulate(np.full((8, 8, 8), 0.01), rig).shape
        (1, 60, 2)
    """

    shape: tuple[int, ...]
    pixel_size: float
    focus: float = 0.0
    propagation: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(shape=tuple(np.ravel(self.shape).tolist()))
        for side in self.shape:
            require_integer("A side of the camera", side, 1, _MOST_PIXELS)
        require_positive("pixel_size", self.pixel_size)
        if not isinstance(self.focus, numbers.Real) or not np.isfinite(float(self.focus)):
            raise BpdiffError(f"focus is {self.focus!r}. Give a distance along the beam, in the unit of pixel_size.")
        require_choice("propagation", self.propagation, (*PROPAGATIONS, None))
        vars(self).update(pixel_size=float(self.pixel_size), focus=float(self.focus))

    def require_suits(self, directions: Float[np.ndarray, "view coordinate"], source_kind: str) -> None:
        if source_kind != "plane" or len(self.shape) != directions.shape[1] - 1 or directions[:, 1:-1].any():
            raise BpdiffError(
                "A camera needs plane waves that travel across the axis of the turn, which is y in a volume, and has "
                "one axis less than the medium. Make the acquisition with from_sinogram."
            )

    def __str__(self) -> str:
        return f"a camera of {'×'.join(map(str, self.shape))} pixels"


def aperture(sines: np.ndarray) -> np.ndarray:
    """T at κ/k, which is the sine of the scattering angle. It is 1 up to 53°, a half at 64°, and 0 from 90°."""
    return np.sin(np.pi / 2 * np.clip((1 - sines) / RIM, 0, 1)) ** 2


def centred(count: int, spacing: float) -> Float[np.ndarray, " count"]:
    """The positions of evenly spaced points about 0."""
    return spacing * (np.arange(count) - (count - 1) / 2)
