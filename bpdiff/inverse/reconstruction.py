"""The result of `invert`."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bpdiff.inverse.fit import Fit
from bpdiff.inverse.noise import chi_square
from bpdiff.inverse.result import Result
from bpdiff.physics.acquisition import Acquisition, is_volume
from bpdiff.physics.quantities import quantities
from bpdiff.typing import Data, Image, Media

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reconstruction(Result):
    """The result of `invert`. Of a batch, `result[i]` is that of one medium.

    Attributes:
        eta: the real part of the contrast, (..., y, x), or (..., z, y, x) for a volume, as are all its images.
        misfit: ‖predicted − data‖ / ‖data‖, (..., frequency), with the absorption and the instrument that were found.
            It counts all data alike, wild ones too.
        converged: whether the method met its own stopping rule, which does not prove the medium right.
        reports: how it stopped, what the data decided and what else it found, in one line a medium.
        warnings: the reasons not to trust the result. In a batch, each starts with the numbers of its media.
        trusted: whether a medium has no warning, (...).
        gains: what self-calibration found.
        faults: for each medium, the antennas that are noisy, dead, inverted or exchanged. The image allows for them.
        tells_density: whether the method and the data could tell a density from η, (...).
        acquisition: of the data, with the polarisation and the time convention that they decided on.
        residual: data − predicted, (..., frequency, receiver, source), and 0 for the pairs that are not measured.
        data: those that were inverted, likewise.
        permittivity: (..., y, x), as are `conductivity` in S/m and `sound_speed` in m/s. A result has the first two
            for microwaves and the third for sound, if its acquisition is in physical units.
        refractive_index: likewise, for light whose acquisition states the background's.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> eta = np.pad(np.full((6, 6), 0.3), 5)
        >>> result = bpdiff.invert(bpdiff.add_noise(bpdiff.simulate(eta, ring), 0.05), ring, method="gauss_newton")
        >>> print(f"{result.eta[5:11, 5:11].mean():.1f} {result.chi_square:.0f} {result.trusted}")
        0.3 1 True
    """

    def __init__(self, fits: tuple[Fit, ...], data: Data, acquisition: Acquisition) -> None:
        super().__init__(fits, data, acquisition)
        self.eta = self._stacked([fit.eta for fit in fits]).astype(np.float32)
        self.converged: Bool[np.ndarray, "*batch"] = self._stacked([fit.converged for fit in fits])

    def _of_media(self, places: Sequence[int], data: Data) -> Self:
        return type(self)(tuple(self.fits[at] for at in places), data, self._stated_acquisition)

    @property
    def _medium(self) -> Media:
        return self.eta

    @property
    def absorption(self) -> Float[np.ndarray, "*batch y x"]:
        """Im η at the lowest frequency, (..., y, x), with the sign that makes it positive for more loss.

        It is 0 where it was neither estimated nor given, and below 0 in a material less lossy than the background.
        """
        return self._fitted_absorption

    @property
    def density(self) -> Float[np.ndarray, "*batch y x"]:
        """ρ, relative to the background's, (..., y, x). It is 1 where it was not estimated."""
        return self._fitted_density

    def _parts(self) -> tuple[np.ndarray, np.ndarray, list[Acquisition]]:
        return self.eta, self.absorption, self._at_found_speeds

    @property
    def residual(self) -> Data:
        return self.data - self._prediction

    @property
    def noise(self) -> Float[np.ndarray, "*batch frequency receiver source"]:
        """√E|n|² of each datum: the one that was given, or else an estimate that includes the solver's error.

        It is higher for an antenna that was found to be noisy, and infinite for a datum set aside or not measured.
        """
        return self._noise

    @functools.cached_property
    def chi_square(self) -> Float[np.ndarray, "*batch"]:
        """The mean of |residual / noise|², (...). It is about 1 where noise accounts for the residual."""
        return np.asarray(chi_square(self.residual, self.noise))

    def arrays(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self, name) for name in ("eta", "absorption", "density", "converged", "chi_square")}
        return super().arrays() | own | {"noise": self.noise.astype(np.float32)} | self._physical_arrays()

    def volumes(self, index: int) -> dict[str, Image]:
        shown, _ = quantities(
            self._one(self.eta, index), self._one(self.absorption, index), self._at_found_speeds[index]
        )
        return {shown.label: shown.values}

    def summary(self, index: int, truth: Image | None) -> list[str]:
        return [f"{self.reports[index]}; misfit {', '.join(f'{share:.2%}' for share in self.misfit[index])}"]

    def plot_residual(self, *, index: int = 0, ax: Any = None) -> "Figure":
        """|residual| over the usual noise for each pair of the medium `index`, at up to six frequencies.

        Noise looks like static. A faulty antenna shows as a line, and an error of the model as a pattern.
        """
        from bpdiff.plots.residual import plot_residual

        fit = self.fits[index]
        residual, std = (fit.reading.of(self._flat(part)[index]) for part in (self.residual, self.noise))
        return plot_residual(residual, std, fit.acquisition, ax)

    def plot(self, truth: ArrayLike | None = None, *, index: int = 0, ax: Any = None) -> "Figure":
        """The medium `index`, with its verdict, and the truth and the error if it is given. It replaces `ax`.

        A volume is shown as three orthogonal slices through its scatterers.
        """
        from bpdiff.plots.images import plot_estimate, plot_shape
        from bpdiff.plots.volumes import plot_volume

        eta, absorption, density = (self._one(images, index) for images in (self.eta, self.absorption, self.density))
        known, acquisition = self._true_medium(truth, index), self._at_found_speeds[index]
        if is_volume(acquisition):
            return plot_volume(eta[None], known, acquisition, ax, absorption, self.reasons[index])
        if truth is None and not self.fits[index].has_scale:
            return plot_shape(eta, self.acquisition, ax, self.reasons[index])
        return plot_estimate(eta, known, acquisition, ax, absorption, density, self.reasons[index])

    def __repr__(self) -> str:
        done = f"{self.trusted.sum()} of {self.trusted.size} trusted"
        return f"Reconstruction(shape {self.eta.shape}, mean misfit {self.misfit.mean():.2%}, {done})"
