"""From a Gauss–Newton fit to a prior's samples of that medium. What the fit leaves uncertain is drawn with them.

- The noise's level, where the antennas cannot measure it: the sampler draws it in each step.
- An object that the noise hides, and the prior would leave out: each sample gets a faint, smooth field.
- A gain, which the contrast can nearly stand in for: each sample gets its own error of scale.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray

from bpdiff.diffusion.annealing import PosteriorSampler, Rung
from bpdiff.diffusion.denoising import Denoiser
from bpdiff.diffusion.moments import Plane
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.gaussian import GaussianLikelihood
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import chi_square, counted
from bpdiff.inverse.optimisers.projection import scale_error, scale_error_under
from bpdiff.inverse.optimisers.quadratic import level_in_band
from bpdiff.inverse.optimisers.stopping import POOR_FIT
from bpdiff.media.blur import blur
from bpdiff.methods.prior.likelihood import VariableLikelihood
from bpdiff.methods.prior.scale import hidden_height, unit_of_estimate
from bpdiff.methods.sampling import Draw, Sampling, require_no_overflow
from bpdiff.physics.green.free_space import media_at_once
from bpdiff.physics.threads import in_parallel
from bpdiff.typing import Contrast, Image, Measurement, Samples

# The truth's own χ² is 1 ± 1/√N for N data. On very precise data, the errors of a small network and of the grid
# alone bring that of the samples to 1.7.
_HIGHEST_CHI_SQUARE, _DEVIATIONS = 2, 5
_PROBES = 2  # of the noise, whose level is needed only roughly
_HIDDEN_STREAM, _GAIN_STREAM = 2**31 + 1, 1  # of random numbers
_HIDDEN_RADIUS = 3.0  # pixels: white noise that is smoothed so has patches of the hundred that `hidden_height` assumes
_HIDDEN_ITERATIONS = 16  # of conjugate gradients, which need few since the data hardly see such a field
_HIDDEN = (
    "The fit cannot tell an object from the noise, so the prior's contrast is a guess, and samples show only what "
    "could hide in the noise. Average more measurements, or add antennas."
)
_UNSETTLED = (
    "The fit is poor or unfinished, so the prior's contrast is a guess. Mend what its other warnings name, or add "
    "antennas."
)


class Fitted(NamedTuple):
    """What a prior keeps of a fit.

    Attributes:
        hidden: the contrast that the noise could hide, or 0 if the fit has clearly found the medium.
        scale_error: the relative error that the instrument's unknowns leave in the contrast.
    """

    fit: Fit
    likelihood: VariableLikelihood
    hidden: float
    scale_error: float
    rival: "Fitted | None"

    @classmethod
    def of(cls, fit: Fit) -> "Fitted":
        likelihood = fit.likelihood
        assert likelihood
        hidden = hidden_height(float(level_in_band(likelihood.spectrum(_PROBES)[0].astype(float))))
        unit, stands_out = unit_of_estimate(likelihood.eta[0], hidden)
        # With few antennas, an estimate that stands out may still consist of fitted noise.
        is_settled = fit.converged and likelihood.powers.unexplained_share <= POOR_FIT
        reasons = (_HIDDEN,) if not stands_out else () if is_settled else (_UNSETTLED,)
        return cls(
            fit.without_fields().with_warnings(*reasons),
            VariableLikelihood.of(fit, unit),
            hidden if reasons else 0.0,
            _added_scale_error(likelihood) if likelihood.instrument.is_free else 0.0,
            cls.of(fit.rival) if fit.rival else None,
        )

    def draw(self, denoise: Denoiser, data: Measurement, background: Contrast | None, sampling: Sampling) -> Draw:
        """The χ² are those before the error of scale is added, since the instrument would make that good."""
        fit, media = self.fit, self._changes(denoise, sampling) + (0 if background is None else background.real)
        assert fit.noise is not None
        chi_squares = chi_square(data - np.array([fit.predicted(eta) for eta in media]), fit.noise)
        media += self._errors_of_scale(sampling)
        reasons = _unless_fitting(chi_squares.mean(), fit.noise)
        rival = self.rival and self.rival.draw(denoise, data, background, sampling)
        return Draw(blur(media, sampling.blur), fit, reasons, chi_square=chi_squares, rival=rival)

    def without_spread(self) -> "Fitted":
        """For a point estimate, which wants nothing that only widens the samples."""
        return self._replace(hidden=0.0, scale_error=0.0, rival=None)

    def _errors_of_scale(self, sampling: Sampling) -> Samples:
        """Multiples of the fit's medium, in pairs of opposite sign, so that they leave the samples' mean as it is."""
        rng, count = np.random.default_rng([sampling.seed, sampling.first_index, _GAIN_STREAM]), sampling.num_samples
        normal = np.pad(np.outer(rng.standard_normal(count // 2), [1, -1]).ravel(), (0, count % 2))
        return self.scale_error * normal[:, None, None] * self.likelihood.unit * self.likelihood.estimate

    def _changes(self, denoise: Denoiser, sampling: Sampling) -> Samples:
        """Samples of the change from the background. The host linearises for each, so each is a task of its own."""
        denoise = Partial(sampling.guidance(denoise)) if sampling.guidance else denoise
        likelihood, first = self.likelihood, self.likelihood.at_estimate()
        medium_key = jax.random.fold_in(jax.random.key(sampling.seed), sampling.first_index)
        about = functools.partial(likelihood.about, at_estimate=first)

        def one(sample: int) -> Image:
            key = jax.random.fold_in(medium_key, sample)
            x = sampling.sampler(denoise, first, key, likelihood.estimate.shape, about)
            if self.hidden:
                x = _with_hidden_field(x, self.hidden / likelihood.unit, first, jax.random.fold_in(key, _HIDDEN_STREAM))
            return np.asarray(x)

        variables = in_parallel(
            one, range(sampling.num_samples), media_at_once(likelihood.likelihood.instrument.stated)
        )
        return likelihood.unit * require_no_overflow(np.array(variables), sampling)


def _added_scale_error(likelihood: Likelihood) -> float:
    """What the instrument's unknowns add to the error of scale, beyond that which the samples have already."""
    with_free, with_known = scale_error(likelihood, likelihood.eta), scale_error_under(likelihood, likelihood.eta)
    return float(np.sqrt(np.fmax(with_free**2 - with_known**2, 0)))


@jax.jit
def _with_hidden_field(x: Plane, height: float, likelihood: GaussianLikelihood, key: PRNGKeyArray) -> Plane:
    """x + R z, where R smooths white noise z to that standard deviation, and z is drawn from its posterior."""
    pixels = np.arange(len(x))
    bumps = np.exp(-((pixels - pixels[:, None]) ** 2) / (2 * _HIDDEN_RADIUS**2))
    bumps /= np.linalg.norm(bumps, axis=1, keepdims=True)

    def field(z: Plane) -> Plane:
        return height * jnp.matmul(bumps, z) @ bumps.T

    of_z = GaussianLikelihood(lambda z: likelihood.operator(field(z)), likelihood.residual(x))
    return x + field(of_z.draw(jnp.zeros_like(x), 1.0, of_z.noises(key, x.shape), _HIDDEN_ITERATIONS))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimator(PosteriorSampler):
    """The walk of `Model.estimate`. It ends near the posterior's mean, and its spread is not the posterior's.

        clean = argmin ‖data − A ·‖² + ‖· − D(x, σ)‖² / (5 σ′²),    x′ = clean + 0.8 σ′ z

    It adds less noise than the denoiser expects, so what the data do not see is smoothed and not invented. Both
    constants were chosen on images of cell nuclei.
    """

    first_level: float = 2.0
    variance: float = 5.0
    fresh_noise: float = 0.8

    def step(self, denoise: Denoiser, likelihood: GaussianLikelihood, x: Plane, rung: Rung) -> tuple[Plane, Plane]:
        denoised = denoise(x, rung.sigma)
        likelihood = likelihood.with_noise_of(denoised, rung.noise_key)
        clean = likelihood.prox(denoised, self.variance * rung.following**2, self.iterations)
        return clean + self.fresh_noise * rung.following * jax.random.normal(rung.key, x.shape), denoised


def _unless_fitting(mean_chi_square: float, noise: np.ndarray) -> tuple[str, ...]:
    """A warning if samples that were drawn to fit the data have too large a χ²."""
    if mean_chi_square <= _HIGHEST_CHI_SQUARE + _DEVIATIONS / np.sqrt(counted(noise)):
        return ()
    return (
        f"The samples do not fit the data: their χ² is {mean_chi_square:.3g}, where noise alone gives 1. The medium "
        "may be unlike the prior's images, the noise larger than stated, or the sampler's steps too few. Try more "
        "steps, and compare with what `bpdiff invert` finds.",
    )
