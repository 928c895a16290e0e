"""What η says of a material: its contrast at each frequency, and whether it amplifies.

The medium's wavenumber is k √(1 + η), where k is the background's. `absorption` is Im η under exp(−iωt).
"""

from typing import Any

import numpy as np

from bpdiff.physics.acquisition import Acquisition, is_conducting_bath, time_sign, wavenumbers


def loss_factor(acquisition: Acquisition, frequency: float, lowest: float | None = None) -> complex:
    """L, with which the contrast at that frequency is Re η + i L Im η. η is that at the `lowest` frequency, f₀.

    Without a bath, L = (f / f₀)ᵖ for the `loss_exponent` p. In a bath of complex permittivity b(f), the medium's is
    (1 + η) b(f₀) at f₀. Its real part stays and its imaginary part falls as 1/f, which gives

        L = ((f₀ / f) Re b(f₀) + i Im b(f₀)) / b(f).
    """
    lowest = lowest or acquisition.frequencies[0]
    if not acquisition.permittivity and not is_conducting_bath(acquisition):
        return float((frequency / lowest) ** (acquisition.loss_exponent or 0))
    squared = wavenumbers(acquisition)[0] ** 2  # a real multiple of b, at the acquisition's first frequency
    first, here = (complex(squared.real, squared.imag * acquisition.frequencies[0] / f) for f in (lowest, frequency))
    factor = (lowest / frequency * first.real + 1j * first.imag) / here
    return complex(factor.real, time_sign(acquisition) * factor.imag)


def contrast_at(eta: Any, factor: complex) -> Any:
    """The contrast Re η + i L Im η at the frequency whose `loss_factor` L is `factor`, in NumPy or in JAX."""
    return eta.real + 1j * factor * eta.imag if np.iscomplexobj(eta) else eta


def least_absorption(eta: np.ndarray | float, acquisition: Acquisition) -> np.ndarray:
    """The absorption of a lossless material whose Re η is `eta`. A passive material has Im[k²(1 + η)] ≥ 0, so

        absorption ≥ −(1 + Re η) Im k² / Re k²,

    which is 0 in a lossless background. In a lossy one, a material with a lower loss tangent has an absorption below 0.
    """
    squared = wavenumbers(acquisition)[0] ** 2
    # A background with α ≥ ω/c carries no wave, and has no loss tangent.
    loss_tangent = float(squared.imag / squared.real) if squared.real > 0 else 0.0
    return np.asarray(0 - loss_tangent * np.maximum(1 + eta, 0))


def made_passive(absorption: np.ndarray, eta: np.ndarray, acquisition: Acquisition) -> np.ndarray:
    return np.maximum(absorption, least_absorption(eta, acquisition))
