"""The scalar wave equation, Δu + k²(1 + η) u = 0, of TM waves and of sound at one density."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, time_sign
from bpdiff.physics.frequency import Slopes
from bpdiff.physics.linearisation import Linearisation
from bpdiff.physics.materials import least_absorption
from bpdiff.physics.scattering import Scattering
from bpdiff.typing import Contrast, Image, Images

Bounds = tuple[float, float]  # on Re η of the whole medium
Limits = tuple[Any, Any]  # on the unknown images: numbers, or arrays for each channel and pixel
NO_BOUNDS = (LOWEST_CONTRAST, np.inf)

_OPAQUE_FROM = 3.0  # an absorption whose skin depth is a sixth of a wavelength
LOWEST_DENSITY = 0.1  # lighter bodies all reflect nearly alike, and are slow to solve for


class Channel(NamedTuple):
    """One of the unknown images."""

    place: int  # its index in a stack of all channels, from which any equation can start
    weight: float  # its weight in the regularising penalty
    shares_edges: bool  # whether its edges are expected to coincide with those of the other channels so marked


REAL = Channel(0, 1.0, True)
ABSORPTION = Channel(1, 0.5, False)  # it is fainter, and would lose its contrast under the whole penalty
DENSITY = Channel(2, 1.0, True)  # ρ − 1


@dataclasses.dataclass(frozen=True, eq=False)
class Scalar:
    """What an inversion's unknown images mean. It is all that the optimisers know of the physics.

    The images `eta`, (channel, y, x) or (channel, z, y, x), are the medium less the known `background`: Re η and, if it
    `absorbs`, the absorption. Another equation has another `scattering`, and may have further `channels`.
    """

    acquisition: Acquisition
    absorbs: bool = False
    background: Contrast | None = None

    scattering: ClassVar[type[Scattering]] = Scattering

    @property
    def channels(self) -> tuple[Channel, ...]:
        return (REAL, ABSORPTION) if self.absorbs else (REAL,)

    def images(self, stack: Float[np.ndarray, "place *z y x"] | None = None) -> Images:
        """This equation's unknown images, taken from a stack of all channels.

        Channels missing at the end of the stack are zero. Without a stack all are zero, which leaves the background.
        """
        whole = np.zeros((1 + DENSITY.place, *self.acquisition.grid.shape), np.float32)
        if stack is not None:
            whole[: len(stack)] = stack
        return whole[[channel.place for channel in self.channels]]

    def stack(self, eta: Images) -> Float[np.ndarray, "place *z y x"]:
        """The images in a stack of all channels, with zeros for those that this equation lacks. It undoes `images`."""
        whole = np.zeros((1 + DENSITY.place, *eta.shape[1:]), np.float32)
        whole[[channel.place for channel in self.channels]] = eta
        return whole

    def contrast(self, eta: Images) -> Contrast:
        """The whole medium's η, as `simulate` takes it."""
        real, *others = eta
        change = real + 1j * time_sign(self.acquisition) * others[0] if self.absorbs else real
        return change if self.background is None else change + self.background

    def density(self, eta: Images) -> Image | None:
        """The whole medium's density, as `simulate` takes it. None for an equation that has no density."""
        return None

    def solved(self, part: Linearisation, eta: Images) -> Linearisation:
        """One frequency's prediction and linearisation about these images."""
        return part.about(part.problem.potential(self.contrast(eta), self.density(eta)))

    def slopes(self, part: Linearisation, eta: Images) -> list[Slopes]:
        """The derivative of the scattering potential at the frequency of `part`, with respect to each channel."""
        each = part.problem.slopes(self.contrast(eta), self.density(eta), time_sign(self.acquisition))
        return [each[channel.place] for channel in self.channels]

    def limits(self, eta: Images, bounds: Bounds, sign: int = 0) -> Limits:
        """Lower and upper limits on the images, which keep the whole medium physical and its Re η within `bounds`.

        A physical medium does not amplify the wave, and has a density of at least `LOWEST_DENSITY`.

        With a `sign` of 1 or −1, Re η may only rise above the background, or only fall below it. In a lossy background
        the least absorption depends on Re η, so it is that of the present `eta`.
        """
        known = 0.0 if self.background is None else self.background
        lowest = 0.0 if sign > 0 else bounds[0] - np.real(known)
        highest = 0.0 if sign < 0 else bounds[1] - np.real(known)
        if len(self.channels) == 1:
            return lowest, highest
        zeros, loss_sign = np.zeros_like(eta[0]), time_sign(self.acquisition)
        least = least_absorption(self.contrast(eta).real, self.acquisition) - loss_sign * np.imag(known)
        each = (lowest, least, LOWEST_DENSITY - 1), (highest, np.inf, np.inf)
        below, above = (np.stack([zeros + limits[channel.place] for channel in self.channels]) for limits in each)
        return below, above

    def is_opaque(self, eta: Images) -> bool:
        """Whether hardly any wave enters some part of the medium, as with metal."""
        return self.absorbs and bool(eta[1].max() > _OPAQUE_FROM)
