"""The network of the Gauss–Newton method: an unrolled iteration between the likelihood and a learned prior.

The measurement and the noisy image x are both Gaussian evidence about the clean variable. Together they have

    precision = P + 1/σ²,    descent = descent of the data + x/σ².

Each stage takes three steps: towards that likelihood, which is exact in Fourier space; a correction by convolutions;
and a compromise between the likelihood and a Markov random field that the convolutions predict. So the weights hold
only the prior, and serve any noise level and acquisition.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Complex, Float

from bpdiff.errors import BpdiffError
from bpdiff.methods.gauss_newton.evidence import Evidence
from bpdiff.methods.gauss_newton.markov_field import Anchor, Differences, Plane, differences, most_probable_change
from bpdiff.nn.initializers import Rngs, generator, lecun_normal, near_zero
from bpdiff.nn.interfaces import Network, require_width
from bpdiff.nn.layers import Conv, Dense, Features, depth_to_space, per_channel, space_to_depth

_EMBEDDING = 32
_SUMMARY, _FEATURES = 5, 11  # the lengths of `_summary` and of `_features`
# The variances, over c_out², that an untrained stage gives to its guess: for a careful step, and for a bold one.
_PRIOR_VARIANCES = (0.3, 10.0)
_LARGEST_WEIGHT = 100.0  # of the field and of the data, so that `_ITERATIONS` of conjugate gradients suffice
_ITERATIONS = 5
_MOST_CONTRASTS = 32  # each is a pass over the image
_EDGE = 3.0  # the difference, over c_out, at which the field's weight gives way to an edge
_GUESS_PRECISION = 0.3  # holds the guess in place at the wavenumbers that neither the data nor x see
_HALF_PULL = 3.0  # the gain at which the data pull with half their strength; an untrained stage has a quarter
# Of the typical precision. A lone speck without noise exceeds nearly all training pairs, and a network diverges there.
_LARGEST_PRECISION = 8000.0
# Of the logarithms of the `Gains`. Without limits, nearly empty media drive them so low that they never recover.
_LOG_GAIN_LIMITS = np.array([2, 4, 2, 5, 5], np.float32)


class FourierLikelihood(NamedTuple):
    """The `Evidence`, exp(−½ xᵀPx + descent·x), with both in the layout of `rfft2`."""

    descent: Complex[Array, "y half"]
    precision: Float[Array, "y half"]

    def with_observation(self, x: Plane, sigma: Array) -> "FourierLikelihood":
        """This likelihood, multiplied by that of the observation x = clean + σ·noise."""
        return FourierLikelihood(self.descent + jnp.fft.rfft2(x) / sigma**2, self.precision + 1 / sigma**2)

    def descent_at(self, guess: Plane) -> Complex[Array, "y half"]:
        return self.descent - self.precision * jnp.fft.rfft2(guess)

    def steps_from(self, guess: Plane, prior_variances: Float[Array, " step"]) -> Float[Array, "step y x"]:
        """The step to the posterior mean under each prior N(guess, v I): (P + 1/v)⁻¹ (descent − P guess)."""
        return jnp.fft.irfft2(self.descent_at(guess) / (self.precision + 1 / per_channel(prior_variances)), guess.shape)


class Condition(NamedTuple):
    """What the stages need of the evidence. The estimate is in its `unit`."""

    estimate: Plane
    unit: Float[Array, ""]
    likelihood: FourierLikelihood
    summary: Float[Array, " summary"]


class Gains(NamedTuple):
    """Factors near 1, by which a stage adapts to the noise level and to the quality of the data."""

    correction: Array
    pull: Array
    edge: Array
    careful_variance: Array
    bold_variance: Array


class Block(nnx.Module):
    def __init__(self, width: int, rng: np.random.Generator) -> None:
        self.conv_in, self.conv_out = Conv(width, width, rng, True), Conv(width, width, rng, True)
        self.film = Dense(_EMBEDDING, 2 * width, rng, near_zero)

    def __call__(self, image: Features, embedding: Float[Array, " width"]) -> Features:
        scale, shift = jnp.split(per_channel(self.film(embedding)), 2)
        return image + self.conv_out(nnx.relu(self.conv_in(nnx.relu(image)) * (1 + scale) + shift))


class Stage(nnx.Module):
    """The learned prior of one stage: a small U-Net at half and at a quarter of the resolution."""

    def __init__(self, width: int, rng: np.random.Generator) -> None:
        coarse = 3 * width // 2
        self.gain = Dense(_EMBEDDING, len(_LOG_GAIN_LIMITS), rng, near_zero)
        self.stem, self.fine = Dense(4 * _FEATURES, width, rng), Block(width, rng)
        self.to_coarse, self.from_coarse = Dense(4 * width, coarse, rng), Dense(coarse, 4 * width, rng)
        self.coarse, self.merge = Block(coarse, rng), Conv(width, width, rng, True)
        self.head = Conv(width, 4, rng, True, near_zero)
        self.springs = Dense(width, 4 * 3, rng, near_zero)  # the field's weights, under their name in stored models

    def gains(self, embedding: Array) -> Gains:
        return Gains(*jnp.exp(_LOG_GAIN_LIMITS * _squash(self.gain(embedding) / _LOG_GAIN_LIMITS)))

    def __call__(self, hidden: Features | float, features: Features, embedding: Array) -> tuple[Features, Plane, Array]:
        """The hidden state for the next stage, a correction, and the belief, from 0 to 1, that each difference is 0."""
        n = features.shape[1]
        padded = jnp.pad(features, ((0, 0), (0, -n % 4), (0, -n % 4)))  # the resolution is halved twice
        hidden = self.fine(hidden + self.stem(space_to_depth(padded)), embedding)
        hidden += depth_to_space(self.from_coarse(self.coarse(self.to_coarse(space_to_depth(hidden)), embedding)))
        hidden += self.merge(nnx.relu(hidden))
        flatness = nnx.sigmoid(2 * depth_to_space(self.springs(hidden)) - 4)  # 2% before training: the field is off
        return hidden, depth_to_space(self.head(hidden))[0, :n, :n], flatness[:, :n, :n]


class Unrolled(Network):
    """Its latent is an `Evidence`, whatever `latent_channels` is. It has `depth` stages of `width` channels.

    `contrasts` are values of η, besides 0, that regions of the media often have exactly, as those of known materials
    do. The network learns when to hold a pixel at the nearest of them.
    """

    weightless_arguments = ("contrasts",)

    def __init__(
        self, latent_channels: int = 0, *, width: int = 32, depth: int = 3, contrasts: Sequence[float] = (), rngs: Rngs
    ) -> None:
        require_width(width)
        self.contrasts = _checked(contrasts)
        super().__init__(width=width, depth=depth, **({"contrasts": self.contrasts} if self.contrasts else {}))
        rng = generator(rngs)
        self.hidden = Dense(_SUMMARY + 1, 2 * _EMBEDDING, rng, lecun_normal)
        self.embedding = Dense(2 * _EMBEDDING, _EMBEDDING, rng, lecun_normal)
        self.stages = nnx.List(Stage(width, rng) for _ in range(depth))

    def condition(self, latent: Evidence) -> Condition:
        precision_excess = jnp.maximum(1, latent.typical_precision / _LARGEST_PRECISION)
        precision, unit = latent.precision / precision_excess, jnp.asarray(latent.unit)
        likelihood = FourierLikelihood(
            jnp.fft.rfft2(latent.descent / precision_excess), precision[:, : len(precision) // 2 + 1]
        )
        summary = _summary(unit, precision, latent.typical_precision / precision_excess)
        return Condition(latent.estimate / unit, unit, likelihood, summary)

    def predict(self, condition: Condition, noisy: Features, c_noise: Float[Array, ""]) -> Features:
        # The stages work on x and the denoised guess themselves, so the preconditioning is undone here and at the end.
        sigma = jnp.exp(4 * c_noise)
        c_in = 1 / jnp.sqrt(1 + sigma**2)
        c_skip, c_out, x = c_in**2, sigma * c_in, noisy[0] / c_in
        embedding = nnx.swish(self.embedding(nnx.swish(self.hidden(jnp.append(condition.summary, 2 * c_noise)))))
        likelihood = condition.likelihood.with_observation(x, sigma)

        guess = c_skip * x  # the posterior mean under a unit Gaussian prior and no data; its uncertainty is c_out
        hidden: Features | float = 0.0
        for stage in self.stages:
            gains = stage.gains(embedding)
            # 1. Towards the data. The careful step is taken, and the bold one only shown to the convolutions.
            prior_variances = jnp.stack([gains.careful_variance, gains.bold_variance]) * jnp.array(_PRIOR_VARIANCES)
            steps = likelihood.steps_from(guess, prior_variances * c_out**2)
            careful_step, _ = steps
            guess += careful_step
            # 2. The learned correction.
            features = _features(condition, guess, self._anchor(condition, guess), steps, c_out)
            hidden, correction, flatness = stage(hidden, features, embedding)
            guess += c_out * gains.correction * correction
            # 3. Between the data and the Markov random field.
            anchor = self._anchor(condition, guess)
            guess += c_out * _field_step(condition.estimate, guess, anchor, likelihood, flatness, gains, c_out)
        return ((guess - c_skip * x) / c_out)[None]

    def _anchor(self, condition: Condition, guess: Plane) -> Anchor:
        """For each pixel, the nearest of 0 and the `contrasts`, in units."""
        medium = condition.estimate + guess
        nearest: Anchor = 0.0
        for level in (contrast / condition.unit for contrast in self.contrasts):
            nearest = jnp.where(jnp.abs(medium - level) < jnp.abs(medium - nearest), level, nearest)
        return nearest


def _checked(contrasts: Sequence[float]) -> tuple[float, ...]:
    try:
        values = np.asarray(contrasts, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or len(values) > _MOST_CONTRASTS or not (np.isfinite(values) & (values > -1)).all():
        raise BpdiffError(f"The contrasts are {contrasts!r}. Give a list of up to {_MOST_CONTRASTS} numbers above −1.")
    return tuple(values.tolist())


def _field_step(
    estimate: Plane,
    guess: Plane,
    anchor: Anchor,
    likelihood: FourierLikelihood,
    flatness: Differences,
    gains: Gains,
    c_out: Array,
) -> Plane:
    """The change, over c_out, that best agrees with both the likelihood and the field."""
    medium, anchor = (estimate + guess) / c_out, anchor / c_out
    # Geman and McClure's weight: a difference far above the guess's uncertainty is an edge, and is left alone.
    weights = _LARGEST_WEIGHT * flatness / (1 + (differences(medium, anchor) / (_EDGE * gains.edge)) ** 2) ** 2
    data_precision = likelihood.precision * c_out**2
    # Scales each wavenumber's equation, so that its precision stays below half the field's largest weight.
    damping = 0.5 / (1 + data_precision / _LARGEST_WEIGHT)
    descent = jnp.fft.irfft2(likelihood.descent_at(guess) * c_out * damping, guess.shape)
    descent *= gains.pull / (_HALF_PULL + gains.pull)
    precision = (data_precision + _GUESS_PRECISION) * damping
    return most_probable_change(medium, weights, descent, precision, _ITERATIONS, anchor)


def _summary(unit: Array, precision: Plane, typical: Array) -> Float[Array, " summary"]:
    """The quality of the data in five numbers, each shifted and scaled to be of order 1 on the training pairs."""
    contrast = jnp.log(100 * unit).clip(-4, 4) / 2
    # The share of the wavenumbers that the data see at all, see to within a unit, and see about as well as any.
    resolved = [jnp.mean(precision / (precision + level)) for level in (0.01, 1.0, 0.1 * typical)]
    return jnp.stack([contrast, jnp.log(typical) / 3, *(8 * share - 1 for share in resolved)])


def _features(condition: Condition, guess: Plane, anchor: Anchor, steps: Features, c_out: Array) -> Features:
    """What the convolutions see. The factors bring each to order 1."""
    medium = condition.estimate + guess
    slopes = differences(medium, anchor)
    return jnp.stack(
        [
            medium / 20,  # beside its edges, which are about 20 units high
            _squash(2 * condition.unit * medium) * 3,  # as a contrast η
            *_squash(slopes / 4) * 2,  # small values and slopes, in units
            *_squash(slopes / (2 * c_out)),  # the same, beside the guess's uncertainty
            guess / 4,
            *_squash(steps / (2 * c_out)) * 2,  # where the data pull
        ]
    )


def _squash(values: Array) -> Array:
    """The identity near 0, and bounded by 1."""
    return values / jnp.sqrt(1 + values**2)
