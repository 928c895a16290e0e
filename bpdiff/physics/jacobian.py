"""The Jacobian J of the data with respect to the medium, which is the distorted Born approximation:

    (J δ)[f, r, s] = w[f, r, s] Σ_x v_r(x) q(x) u_s(x),    q = Σ_c slope_c · δ_c.

u_s is the total field of a source and v_r the adjoint field of a receiver, at the frequency f. q is the change of the
scattering potential when each real channel c of the medium changes by δ_c. The weight w is 0 for a pair that is not
measured, and may also divide by the noise.

The same code runs on NumPy's arrays and on JAX's. Both classes are pytrees, so `jit` can take them as arguments.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxtyping import Complex, Float, Int

from bpdiff.arrays import namespace
from bpdiff.physics.frequency import Slopes
from bpdiff.physics.grid import at_centres
from bpdiff.physics.low_rank import Antennas, back_projected, born_between

Change = Float[Any, "channel *z y x"]


class FrequencyJacobian(NamedTuple):
    """J at one frequency. `receivers` and `sources` hold the total fields, and `slopes` has an entry a channel.

    `sharpening` is that of `grid.at_centres`, by which the potential follows from the means over voxels.
    """

    receivers: Antennas
    sources: Antennas
    slopes: Sequence[Slopes]
    weights: Float[Any, "receiver source"]
    sharpening: Any = None

    def __call__(self, change: Change) -> Complex[Any, "receiver source"]:
        potential = change_of_potential(self.slopes, change, self.sources.fields.shape[1] // change[0].size)
        return self.weights * born_between(self.receivers, self.sources, self._on_grid(potential.ravel()).ravel())

    def adjoint(self, data: Complex[Any, "receiver source"]) -> Change:
        """Re Jᴴ data."""
        return self.in_channels(back_projected(self.receivers, self.sources, self.weights * data))

    def rows(self, receivers: Int[Any, " receiver"], source: int) -> Complex[Any, "receiver channel *z y x"]:
        """The rows of J for these receivers and one source, each as the images that it multiplies a change with."""
        heard, sent = self.receivers.of_some(receivers, source), self.sources.of_some([source], source)
        products = self.weights[receivers, source][:, None] * heard * sent
        components = self._on_grid(products)
        images = [_total(slope * components[:, at] for at, slope in own.items()) for own in self.slopes]
        return namespace(*images).stack(images, axis=1)

    def in_channels(self, gradient: Complex[Any, " point"]) -> Change:
        """A gradient with respect to the medium's channels, from one with respect to the scattering potential."""
        return gradient_in_channels(self.slopes, self._on_grid(gradient))

    def _on_grid(self, points: Complex[Any, "*batch point"]) -> Any:
        """The values as images (..., component, grid), sharpened."""
        shape = next(iter(self.slopes[0].values())).shape
        return at_centres(points.reshape(*points.shape[:-1], -1, *shape), self.sharpening, len(shape))


class Jacobian(NamedTuple):
    """J at several frequencies."""

    frequencies: Sequence[Any]  # each a `FrequencyJacobian`, or another with its `weights`, call and `adjoint`

    def __call__(self, change: Change) -> Complex[Any, "frequency receiver source"]:
        data = [one(change) for one in self.frequencies]
        return namespace(*data).stack(data)

    def adjoint(self, data: Complex[Any, "frequency receiver source"]) -> Change:
        """Re Jᴴ data, which is the adjoint for the inner product Re Σ conj(a) b on data."""
        return _total(one.adjoint(pairs) for one, pairs in zip(self.frequencies, data, strict=True))


def change_of_potential(slopes: Sequence[Slopes], change: Change, components: int) -> Any:
    """q = Σ_c slope_c · δ_c, as images (component, grid)."""
    each = list(zip(slopes, change, strict=True))
    images = [
        _total([own[component] * image for own, image in each if component in own] or [0 * change[0]])
        for component in range(components)
    ]
    return namespace(*images).stack(images)


def gradient_in_channels(slopes: Sequence[Slopes], components: Any) -> Change:
    """The adjoint of `change_of_potential`."""
    images = [_total(slope.conj() * components[at] for at, slope in own.items()).real for own in slopes]
    return namespace(*images).stack(images)


def _total(terms: Iterable[Any]) -> Any:
    """The sum, without the copy that starting from 0 would make."""
    return functools.reduce(operator.add, terms)
