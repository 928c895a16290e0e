"""The target's size and the corrupt values, from the field along an arc of far receivers alone.

A target within R of the axis makes that field a sum of harmonics exp(imθ) with |m| up to about kR. So its angular
spectrum gives R, and a value that does not fit such a sum is corrupt.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float

Arcs = Complex[np.ndarray, "frequency view receiver"]  # evenly spaced; NaN where there is no value

_ENERGY_WITHIN = 0.99
_SPARE_HARMONICS = 4
_RIDGE = 1e-5
_OUTLIER, _HARMFUL = 10, 0.5  # times the typical residual, and times the typical field
_MOST_OUTLIERS = 0.25  # of an arc


def target_radius(fields: Arcs, step: float, wavenumbers: Float[np.ndarray, " frequency"]) -> float:
    """The radius R about the axis that holds the target, from the angular bandwidth kR of its scattered field.

    `step` is the angle between receivers. Medians keep corrupt views and noisy frequencies from counting.
    """
    count = fields.shape[-1]
    power = np.abs(np.fft.fft(np.nan_to_num(fields) * np.hanning(count), 8 * count)) ** 2
    harmonics = np.abs(np.fft.fftfreq(8 * count, step / (2 * np.pi)))
    order = np.argsort(harmonics)
    power -= np.median(power[..., order[-count:]], axis=-1, keepdims=True)
    energy = np.cumsum(power[..., order], axis=-1)
    widest = harmonics[order][np.argmax(energy >= _ENERGY_WITHIN * energy[..., -1:], axis=-1)]
    # The target's far side shows only in the views that pass it, hence the upper quartile.
    return float(np.median(np.quantile(widest, 0.75, axis=1) / wavenumbers))


def corrupt(
    fields: Arcs, step: float, wavenumbers: Float[np.ndarray, " frequency"], radius: float
) -> Bool[np.ndarray, "frequency view receiver"]:
    """A mask of the values that are not finite, or far from the band-limited prediction by the rest of their arc."""
    bad, angles = ~np.isfinite(fields), step * np.arange(fields.shape[-1])
    for arcs, left_out, wavenumber in zip(np.where(bad, 0, fields), bad, wavenumbers, strict=True):
        most = int(min(wavenumber * radius + _SPARE_HARMONICS, 0.8 * np.pi / step))
        covariance = np.cos(np.subtract.outer(angles, angles)[..., None] * np.arange(-most, most + 1)).mean(-1)
        precision = np.linalg.inv(covariance + _RIDGE * np.eye(len(angles)))
        typical = np.median(np.abs(arcs @ precision) / np.sqrt(np.diag(precision)))
        size = np.median(np.sqrt(np.mean(np.abs(arcs) ** 2, axis=1)))
        for arc, out in zip(arcs, left_out, strict=True):
            while out.mean() < _MOST_OUTLIERS:
                kept = np.flatnonzero(~out)
                inverse = precision[np.ix_(kept, kept)] - precision[np.ix_(kept, out)] @ np.linalg.solve(
                    precision[np.ix_(out, out)], precision[np.ix_(out, kept)]
                )
                pull, weight = np.abs(inverse @ arc[kept]), np.diag(inverse)
                worst = np.argmax(pull / np.sqrt(weight))
                if pull[worst] <= max(_OUTLIER * typical * np.sqrt(weight[worst]), _HARMFUL * size * weight[worst]):
                    break
                out[kept[worst]] = True
    return bad
