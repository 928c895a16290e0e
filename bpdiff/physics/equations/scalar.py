"""The scalar wave equation, Δu + k²(1 + η) u = 0, of TM waves and of sound at one density."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, time_sign
from bpdiff.physics.linearisation import Linearisation, Pixels
from bpdiff.physics.materials import least_absorption
from bpdiff.typing import Contrast, Images

Bounds = tuple[float, float]  # on Re η of the whole medium
Limits = tuple[Any, Any]  # on the unknown images: numbers, or arrays for each channel and pixel
NO_BOUNDS = (LOWEST_CONTRAST, np.inf)

_OPAQUE_FROM = 3.0  # an absorption whose skin depth is a sixth of a wavelength


@dataclasses.dataclass(frozen=True, eq=False)
class Scalar:
    """What an inversion's unknown images mean. It is all that the optimisers know of the physics.

    The images `eta` are the medium less the known `background`: Re η as (y, x) or, if it `absorbs`, Re η and the
    absorption as (2, y, x). Another equation overrides `solved`, `derivative` and `adjoint`.
    """

    acquisition: Acquisition
    absorbs: bool = False
    background: Contrast | None = None

    def images(self, eta: Images | None = None) -> Images:
        """`eta` with as many channels as this equation has, or empty space."""
        n = self.acquisition.grid_size
        channels = np.zeros((2, n, n), np.float32)
        if eta is not None:
            channels[: eta.size // n**2] = eta
        return channels if self.absorbs else channels[0]

    def contrast(self, eta: Images) -> Contrast:
        """The whole medium, as `simulate` takes it."""
        change = eta[0] + 1j * time_sign(self.acquisition) * eta[1] if self.absorbs else eta
        return change if self.background is None else change + self.background

    def solved(self, part: Linearisation, eta: Images) -> Linearisation:
        """One frequency's prediction and linearisation about these images."""
        return part.about(part.problem.contrast(self.contrast(eta)))

    def units(self, part: Linearisation) -> list[complex]:
        """The contrast at that frequency for a value of 1 in each channel."""
        return [1, 1j * time_sign(self.acquisition) * part.problem.loss_factor][: 1 + self.absorbs]

    def derivative(self, part: Linearisation, eta: Images, change: Images) -> Pixels:
        """Of the contrast at that frequency, along a `change` of the images."""
        return (change[0] + self.units(part)[1] * change[1] if self.absorbs else change).ravel()

    def adjoint(self, part: Linearisation, eta: Images, gradient: Pixels) -> Float[np.ndarray, " unknown"]:
        """A gradient with respect to the images, from one with respect to the contrast at that frequency."""
        return np.concatenate([(unit.conjugate() * gradient).real for unit in self.units(part)])

    def limits(self, eta: Images, bounds: Bounds, sign: int = 0) -> Limits:
        """So that the whole medium keeps within `bounds` and does not amplify.

        With a `sign` of 1 or −1, Re η may only rise above the background, or only fall below it. In a lossy background
        the least absorption depends on Re η, so it is that of the present `eta`.
        """
        known = 0.0 if self.background is None else self.background
        lowest = 0.0 if sign > 0 else bounds[0] - np.real(known)
        highest = 0.0 if sign < 0 else bounds[1] - np.real(known)
        if not self.absorbs:
            return lowest, highest
        zeros, loss_sign = np.zeros_like(eta[0]), time_sign(self.acquisition)
        least = least_absorption(self.contrast(eta).real, self.acquisition) - loss_sign * np.imag(known)
        return np.stack([zeros + lowest, least]), np.stack([zeros + highest, zeros + np.inf])

    def is_opaque(self, eta: Images) -> bool:
        """Whether hardly any wave enters some part of the medium, as with metal."""
        return self.absorbs and bool(eta[1].max() > _OPAQUE_FROM)
