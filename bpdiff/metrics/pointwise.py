"""Errors of the samples of one medium against its truth. Each gives one value a medium."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.arrays import as_array, matmul, namespace
from bpdiff.errors import BpdiffError
from bpdiff.metrics.regions import as_images, pixel_interval, share_covered
from bpdiff.typing import Media, PerMedium, Samples

_TINY = 1e-30


def rrmse(samples: ArrayLike, truth: ArrayLike, *, dimensions: int = 2) -> PerMedium:
    """The relative error ‖sample − truth‖ / ‖truth‖, averaged over single samples. NaN for an empty medium.

    Args:
        samples: (..., sample, y, x).
        truth: (..., y, x), blurred as the samples are.
        dimensions: 3 for volumes, which have z before y.

    Examples:
        >>> truth = np.ones((8, 8))
        >>> print(f"{metrics.rrmse([1.1 * truth, 0.7 * truth], truth):.2f}")
        0.20
    """
    samples, truth = (as_images(as_array(media), dimensions) for media in (samples, truth))
    samples, truth = paired(samples, truth, may_be_complex=True)
    xp = namespace(samples, truth)
    errors = xp.linalg.norm(samples - truth[..., None, :, :], axis=(-2, -1)).mean(-1)
    size = xp.linalg.norm(truth, axis=(-2, -1))
    return errors / xp.where(size > 0, size, np.nan)


def crps(samples: ArrayLike, truth: ArrayLike, unbiased: bool = False) -> PerMedium:
    """The continuous ranked probability score, mean|x − truth| − ½ mean|x − x′|, averaged over the pixels.

    The second mean is over all M² pairs of the M samples, as in the paper, so it depends on M. With `unbiased` it is
    over the M(M − 1) unequal pairs.

    Args:
        samples: (..., sample, y, x).
        truth: (..., y, x), blurred as the samples are.
        unbiased: leave out the pairs of a sample with itself.

    Examples:
        >>> print(metrics.crps([[[0.0]], [[2.0]]], [[1.0]]))
        0.5
    """
    samples, truth = paired(samples, truth)
    count = samples.shape[-3]
    # In sorted order, the i-th value is the larger in i pairs and the smaller in M − 1 − i.
    ranks = 2 * np.arange(count) - count + 1
    half_pair_sum = (namespace(samples).sort(samples, axis=-3).mean((-2, -1), dtype=float) * ranks).sum(-1)
    pairs = count * max(count - 1, 1) if unbiased else count**2
    return abs(samples - truth[..., None, :, :]).mean((-3, -2, -1)) - half_pair_sum / pairs


def melr(samples: ArrayLike, truth: ArrayLike) -> PerMedium:
    """The mean energy log ratio: |log(sample's energy / truth's energy)| in rings of wavenumber 0 to n/2 − 1.

    It is averaged over the rings and the samples, and shows whether fine detail has the right strength.

    Args:
        samples: (..., sample, y, x).
        truth: (..., y, x), blurred as the samples are.

    Examples:
        Twice the contrast has four times the energy:

        >>> truth = np.random.default_rng(0).normal(size=(16, 16))
        >>> print(f"{np.exp(metrics.melr([2 * truth], truth)):.1f}")
        4.0
    """
    samples, truth = paired(samples, truth)
    ratios = _radial_energy(samples) / _radial_energy(truth)[..., None, :]
    return abs(namespace(ratios).log(ratios)).mean((-2, -1))


def spread(samples: ArrayLike) -> PerMedium:
    """The standard deviation of two samples or more, with Bessel's correction, averaged over the pixels.

    Args:
        samples: (..., sample, y, x).

    Examples:
        >>> print(metrics.spread([[[0.0]], [[1.0]], [[2.0]]]))
        1.0
    """
    return several(as_array(samples)).std(axis=-3, ddof=1).mean((-2, -1))


def coverage(samples: ArrayLike, truth: ArrayLike, level: float = 0.9, *, dimensions: int = 2) -> PerMedium:
    """The share of the pixels near scatterers where the samples' interval of this `level` holds the truth.

        mean ± t · s · √(1 + 1/M)

    Here s is the standard deviation of the M samples and t is Student's quantile with M − 1 degrees of freedom. So a
    calibrated Gaussian posterior scores `level` at any M from 2 up. Pixels count if they lie within one pixel of a
    value above 5% of the truth's peak, since an empty background is easy to cover.

    Args:
        samples: (..., sample, y, x).
        truth: (..., y, x), blurred as the samples are.
        level: from 0 to 1.
        dimensions: 3 for volumes, which have z before y.

    Examples:
        >>> truth, *samples = 5 + np.random.default_rng(0).normal(size=(5, 64, 64))
        >>> print(f"{metrics.coverage(samples, truth):.1f}")
        0.9
    """
    known = as_array(truth)
    samples, _ = paired(as_images(as_array(samples), dimensions), as_images(known, dimensions))
    low, high = (end.reshape(known.shape) for end in pixel_interval(several(samples), level))
    return share_covered(low, high, known, dimensions)


def relative_misfit(predicted: ArrayLike, data: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """‖predicted − data‖ / ‖data‖ over the last two axes, receiver and source, without the pairs that are NaN.

    Args:
        predicted: complex, (..., receiver, source).
        data: likewise.

    Examples:
        >>> data = np.ones((2, 4, 4), complex)
        >>> print(metrics.relative_misfit(1.5 * data, data))
        [0.5 0.5]
    """
    # In double precision, since the squares of data of a wrong scale overflow single.
    modelled, recorded = as_array(predicted), as_array(data).astype(complex)
    xp = namespace(modelled, recorded)
    measured = ~xp.isnan(recorded)
    recorded = xp.where(measured, recorded, 0)
    norm = xp.linalg.norm(recorded, axis=(-2, -1))
    return xp.linalg.norm(xp.where(measured, modelled - recorded, 0), axis=(-2, -1)) / xp.where(norm > 0, norm, _TINY)


def require_real(*media: np.ndarray) -> None:
    if any(map(np.iscomplexobj, media)):
        raise BpdiffError("The media are complex, and this metric is for real ones. Score each part by itself.")


def paired(given: ArrayLike, known: ArrayLike, may_be_complex: bool = False) -> tuple[Samples, Media]:
    samples, truth = as_array(given), as_array(known)
    if not may_be_complex:
        require_real(samples, truth)
    if truth.ndim >= 2 and samples.shape == truth.shape:
        samples = samples[..., None, :, :]
    if samples.ndim < 3 or (*samples.shape[:-3], *samples.shape[-2:]) != truth.shape:
        raise BpdiffError(
            f"The samples have shape {samples.shape} and the truth {truth.shape}. Give (..., sample, y, x) and "
            "(..., y, x), with the same leading axes. For volumes, rrmse and coverage take dimensions=3."
        )
    return samples, truth


def several(samples: np.ndarray) -> np.ndarray:
    if samples.ndim < 3 or samples.shape[-3] < 2:
        raise BpdiffError(f"The samples have shape {samples.shape}. Give two or more, as (..., sample, y, x).")
    return samples


def _radial_energy(images: np.ndarray) -> Float[np.ndarray, "*batch bin"]:
    n = images.shape[-1]
    wavenumbers = np.fft.fftfreq(n, 1 / n)
    bins = np.rint(np.hypot(wavenumbers[:, None], wavenumbers)).reshape(-1, 1) == np.arange(n // 2)
    spectra = namespace(images).fft.fft2(images.astype(float)).reshape(*images.shape[:-2], -1)
    return matmul(spectra.real**2 + spectra.imag**2, bins) + _TINY
