"""Errors of the samples of one medium against its truth. Each gives one value a medium."""

import numpy as np
import scipy.ndimage
from jaxtyping import Complex, Float

Samples = Float[np.ndarray, "*batch sample y x"]
Truth = Float[np.ndarray, "*batch y x"]
PerMedium = Float[np.ndarray, "*batch"]

_TINY = 1e-30
_SCATTERER = 0.05  # of the peak contrast


def rrmse(samples: Samples, truth: Truth) -> PerMedium:
    """‖sample − truth‖ / ‖truth‖, averaged over single samples. NaN for an empty medium."""
    errors = np.linalg.norm(samples - truth[..., None, :, :], axis=(-2, -1)).mean(-1)
    size = np.linalg.norm(truth, axis=(-2, -1))
    return errors / np.where(size > 0, size, np.nan)


def crps(samples: Samples, truth: Truth, unbiased: bool = False) -> PerMedium:
    """mean|x − truth| − ½ mean|x − x′| a pixel, over all M² pairs as in the paper, or the M(M − 1) unequal ones."""
    count = samples.shape[-3]
    ranks = 2 * np.arange(count) - count + 1
    half_pair_sum = np.sort(samples, axis=-3).mean((-2, -1), dtype=float) @ ranks
    pairs = count * max(count - 1, 1) if unbiased else count**2
    return np.abs(samples - truth[..., None, :, :]).mean((-3, -2, -1)) - half_pair_sum / pairs


def melr(samples: Samples, truth: Truth) -> PerMedium:
    """The mean over wavenumbers 0..n/2 − 1 of |log(sample's energy / truth's energy)|, averaged over samples."""
    return np.abs(np.log(_radial_energy(samples) / _radial_energy(truth)[..., None, :])).mean((-2, -1))


def _radial_energy(images: np.ndarray) -> Float[np.ndarray, "*batch bin"]:
    n = images.shape[-1]
    wavenumbers = np.fft.fftfreq(n, 1 / n)
    bins = np.rint(np.hypot(wavenumbers[:, None], wavenumbers)).reshape(-1, 1) == np.arange(n // 2)
    return np.abs(np.fft.fft2(images.astype(float))).reshape(*images.shape[:-2], -1) ** 2 @ bins + _TINY


def spread(samples: Samples) -> PerMedium:
    """The standard deviation of the samples, averaged over the pixels."""
    return samples.std(axis=-3, ddof=1).mean((-2, -1))


def coverage(samples: Samples, truth: Truth, deviations: float = 1.645) -> PerMedium:
    """The share of the pixels within one pixel of a scatterer where mean ± deviations·std holds the truth."""
    scatterer = np.abs(truth) >= _SCATTERER * np.abs(truth).max((-2, -1), keepdims=True)
    near = scipy.ndimage.maximum_filter(scatterer, 3, axes=(-2, -1))
    held = np.abs(samples.mean(-3) - truth) <= deviations * samples.std(-3)
    return (held & near).sum((-2, -1)) / near.sum((-2, -1))


def relative_misfit(
    predicted: Complex[np.ndarray, "*batch receiver source"], data: Complex[np.ndarray, "*batch receiver source"]
) -> PerMedium:
    return np.linalg.norm(predicted - data, axis=(-2, -1)) / np.maximum(np.linalg.norm(data, axis=(-2, -1)), _TINY)
