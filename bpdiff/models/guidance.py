"""A guidance that pulls any model's samples towards the data, through the solver "jax"."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from bpdiff.arrays import matmul
from bpdiff.diffusion.denoising import Denoiser, Guidance
from bpdiff.errors import BpdiffError, require_positive
from bpdiff.inverse.fit import Fit
from bpdiff.inverse.gaussian import GaussianLikelihood
from bpdiff.inverse.instrument import Instrument
from bpdiff.inverse.invert import fit_each
from bpdiff.inverse.likelihood import Likelihood
from bpdiff.inverse.noise import FINEST_ERROR
from bpdiff.inverse.optimisers.quadratic import level_in_band
from bpdiff.inverse.request import Request
from bpdiff.inverse.result import as_decided
from bpdiff.media.blur import blur
from bpdiff.models.drawing import taken_by
from bpdiff.models.model import Model
from bpdiff.physics.acquisition import LOWEST_CONTRAST, Acquisition, require_fields_at_antennas
from bpdiff.physics.full_wave import as_full_wave
from bpdiff.physics.inputs import own_acquisition
from bpdiff.physics.solvers.device.forward import device_map

_TOLERANCE = 3e-3  # of the solves: the step is rougher than that
_HIGHEST_LEVEL = 2.0  # σ: the noise of higher levels would wash a step out again
_FAINT = 0.03  # of the peak: fainter pixels enter to first order, which leaves the solver a far smaller support
_PROBES = 16
_DAMPING = 0.03  # of each spectrum's typical value: JᴴJ sees a little of all that its convolution is blind to


def physics_guidance(
    model: Model, data: ArrayLike, *, strength: float = 1.0, acquisition: Acquisition | None = None
) -> Guidance:
    """A `guidance` for `Model.sample`, which moves each denoised image one Gauss–Newton step towards the data.

    The medium η that the denoiser gives is uncertain by v = strength · scale² σ² / (1 + σ²) in each pixel. With r_f the
    residual of the wave equation there, J_f its derivative, and P_f the convolution that resembles Re J_fᴴJ_f,

        η ← η + (Σ_f 2 P_f / s_f² + 1/v)⁻¹ Σ_f 2 Re J_fᴴ r_f / s_f².

    s_f² follows the residual's own power, so a frequency that is fitted poorly pulls little. Each denoiser call
    below σ = 2 then costs two solves a frequency. The model has seen these data already, so they count twice, and the
    spread of guided samples is no error bar. It knows only a lossless medium on the stated rig.

    Args:
        model: the one that will draw the samples.
        data: complex, (frequency, receiver, source), as `Model.sample` will get them.
        strength: more trusts the denoiser less.
        acquisition: of the data; the model's by default.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> method = bpdiff.BackProjectionDiffusion(nn.Analytical(ring), nn.UNet(4, width=8, rngs=nnx.Rngs(0)))
        >>> media = bpdiff.random_media("squares", 8, grid_size=16)
        >>> untrained, data = bpdiff.Model.from_method(method, media=media), bpdiff.simulate(media[0], ring)
        >>> guided = untrained.sample(data, 1, guidance=bpdiff.physics_guidance(untrained, data))
        >>> bool(guided.misfit.mean() < untrained.sample(data, 1).misfit.mean())
        True
    """
    require_positive("strength", strength)
    values, setup = taken_by(model, data, acquisition)
    require_fields_at_antennas(setup, "physics_guidance", "Sample without it.")
    if values.ndim > 3:
        raise BpdiffError(
            f"These data are a batch of shape {values.shape[:-3]}, and a guidance serves one. Give data[0]."
        )
    if model.method.deterministic:
        raise BpdiffError(f"{model} has no sampler to guide. Use a diffusion model, or `invert` for one estimate.")
    setup = own_acquisition(values, setup)
    if not values.any((1, 2)).all():
        raise BpdiffError("The data are all zero at some frequency, so nothing can pull towards them. Leave it out.")
    (fit,) = fit_each(values[None], setup, Request.of(setup), lambda _: None, Fit.without_fields)
    if _departs_from_plain_model(fit):
        raise BpdiffError(
            "These data call for absorption, density, another grid or errors of the rig, and this guidance would pull "
            "towards a medium that has none. Sample without it."
        )
    forward = device_map(as_decided(setup, [fit]), 8, _TOLERANCE)
    offset, scale = model.normalisation(values, acquisition=setup)
    spectra, taper = _convolutions(values, setup)
    # The blur of the diffused variable along one axis, and its inverse.
    smooth = _blur_matrix(setup.grid_size, 0 if model.method.sharp else model.blur)
    sharpen, floor = np.linalg.inv(smooth), FINEST_ERROR**2 * np.mean(np.abs(values) ** 2, axis=(1, 2))

    def guide(denoise: Denoiser) -> Denoiser:
        def guided(x: Array, sigma: Array) -> Array:
            return jax.lax.cond(sigma < _HIGHEST_LEVEL, stepped, lambda image, _: image, denoise(x, sigma), sigma)

        def stepped(denoised: Array, sigma: Array) -> Array:
            eta = jnp.maximum(matmul(matmul(sharpen, offset + scale * denoised), sharpen.T), LOWEST_CONTRAST)
            faint = jnp.where(jnp.abs(eta) < _FAINT * jnp.abs(eta).max(), eta, 0)
            predicted, derivative = jax.linearize(forward, eta - faint)
            residual = values - predicted - derivative(faint)
            weights = jnp.sqrt(2 / (jnp.mean(jnp.abs(residual) ** 2, axis=(1, 2)) + floor))[:, None, None]
            likelihood = GaussianLikelihood(lambda change: weights * derivative(change), weights * residual)
            descent = likelihood.back_projected(likelihood.data, eta.shape)
            precision = jnp.sum(weights**2 * spectra, axis=0) + (1 + sigma**-2) / (strength * scale**2)
            step = taper * jnp.fft.irfft2(jnp.fft.rfft2(taper * descent) / precision, eta.shape)
            return denoised + (matmul(matmul(smooth, step), smooth.T) / scale).astype(denoised.dtype)

        return guided

    return guide


def _departs_from_plain_model(fit: Fit) -> bool:
    of_medium = fit.is_lossy or fit.density is not None or fit.beyond_grid is not None
    return bool(of_medium or fit.instrument or fit.faults or fit.reading.transposed)


def _blur_matrix(n: int, pixels: float) -> Float[np.ndarray, "n n"]:
    return np.stack([blur(np.tile(unit, (n, 1)), pixels)[0] for unit in np.eye(n, dtype=np.float32)], axis=1)


def _convolutions(data: np.ndarray, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """The spectra of the P_f in empty space, and a factor that shortens steps beside antennas, where J is larger."""
    empty, n = Likelihood.starting_at(data, Instrument.perfect(acquisition)).including(len(data)), acquisition.grid_size
    spectra, diagonal = [], np.zeros(n * n)
    for part, values in zip(map(as_full_wave, empty.parts), data, strict=True):
        alone = dataclasses.replace(empty, parts=(part,), recorded=values[None], given_variances=np.full(1, 2.0))
        (spectrum,) = alone.spectrum(_PROBES)
        spectra.append(spectrum + _DAMPING * level_in_band(spectrum))
        own = np.sum(np.abs(part.receiver_fields) ** 2, 0) * np.sum(np.abs(part.source_fields) ** 2, 0)
        diagonal = np.maximum(diagonal, own / np.median(own))
    return np.array(spectra, np.float32), np.minimum(1 / diagonal, 1).reshape(n, n).astype(np.float32)
