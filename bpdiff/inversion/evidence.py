"""What one measurement says about its medium, as a few images: the `gauss_newton` latent.

About the Gauss–Newton estimate, the negative log-likelihood of a change δ is close to ½ δᵀPδ − descent·δ, where P is a
convolution. Its spectrum holds both the noise level and what the acquisition resolves.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float

from bpdiff.inversion.gauss_newton import fit
from bpdiff.inversion.quadratic import Image, Spectrum, filtered
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Measurement

_FLOOR = 0.006  # the share of the data that no solver is trusted with
_PROBES = 8
_LEAKAGE = 0.05  # of the typical precision: pixels beside an antenna put this much noise at every wavenumber
_UNIT = 0.05  # of the height of a typical edge


class Evidence(NamedTuple):
    """All but `estimate` are measured in `unit`, the size of a likely change to it.

    They stack as the channels of one image: `precision` is a spectrum as `fft2` lays it out, and the last two are
    constant.
    """

    estimate: Image
    descent: Image
    precision: Image
    unit: Image
    typical_precision: Image


def gather(data: Measurement, acquisition: Acquisition) -> Float[np.ndarray, "channel y x"]:
    misfit = dataclasses.replace(fit(data, acquisition).misfit, floor=_FLOOR)
    return stack(misfit.eta, misfit.descent(), misfit.spectrum(_PROBES))


def stack(estimate: Image, descent: Image, precision: Spectrum) -> Float[np.ndarray, "channel y x"]:
    precision, n = np.maximum(precision.astype(float), 1e-30), len(estimate)
    typical = typical_precision(precision)
    trust = precision / (precision + _LEAKAGE * typical)
    slopes = np.concatenate([np.diff(estimate, axis=0), np.diff(estimate, axis=1).T]).astype(float) ** 2
    unit = _UNIT * np.sqrt(np.sum(slopes**2) / max(np.sum(slopes), 1e-60) + 0.25 / typical)
    whole = scipy.fft.fft2(scipy.fft.irfft2(trust * precision, (n, n))).real.clip(0)
    evidence = Evidence(estimate, unit * filtered(descent, trust), unit**2 * whole, unit, unit**2 * typical)
    return np.stack(np.broadcast_arrays(*evidence)).astype(np.float32)


def to_change(evidence: Float[np.ndarray, "channel y x"], eta: np.ndarray) -> np.ndarray:
    """What a diffusion model draws: the medium less the estimate, in the evidence's unit."""
    parts = Evidence(*evidence)
    return (eta - parts.estimate) / parts.unit


def from_change(evidence: Float[np.ndarray, "channel y x"], change: np.ndarray) -> np.ndarray:
    parts = Evidence(*evidence)
    return parts.estimate + parts.unit * change


def typical_precision(precision: Spectrum) -> float:
    """A geometric mean over the band that the data see."""
    return float(np.exp(np.average(np.log(np.maximum(precision, 1e-30)), weights=np.sqrt(precision))))
