"""From signals in time to fields at single frequencies."""

import numbers
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite, require_positive
from bpdiff.physics.acquisition import Acquisition, measured, time_sign
from bpdiff.typing import Data

Traces = Float[np.ndarray, "*batch time receiver source"]

LEAST_TIMES = 8
_FAINTEST_SIGNAL = 1e-3  # of the spectrum's peak: 60 dB down, about what a 12-bit converter resolves
_QUIETEST_SHARE = 0.1  # of the frequencies, which are taken to hold noise alone
_ABOVE_NOISE = 2.0  # signal and noise together, over noise
_MOST_SURVEYED = 512  # traces, whose mean spectrum then varies by a few percent


def from_traces(
    traces: ArrayLike,
    acquisition: Acquisition,
    *,
    time_step: float,
    start: float = 0.0,
    gate: Sequence[ArrayLike] | None = None,
    taper: float = 0.2,
) -> Data:
    """The complex fields (..., frequency, receiver, source) of real signals in time, at the acquisition's frequencies.

        u(f) = Σ_t w(t) u(t) exp(2πi f t) Δt,    t = start + j Δt

    That is for exp(−iωt), and the other `time_convention` conjugates it. w is the gate. Each trace's median is taken
    off first, since a converter's offset would leak into every frequency. The fields still hold the pulse's spectrum,
    as a gain for each frequency: `calibrate` takes that out of total fields, and `self_calibrate="gains"` out of
    scattered ones. A frequency outside the band in which the whole traces hold signal is refused.

    Args:
        traces: (..., time, receiver, source). A trace that is NaN throughout was not measured.
        acquisition: its frequencies are in the inverse of the unit of time, so hertz go with seconds.
        time_step: Δt, between two samples.
        start: the time of the first sample.
        gate: the first and the last time to use. Each is one number, or an array (receiver, source).
        taper: the share of the gate over which w rises and falls, as a cosine. With 0 it is a box.

    Examples:
        A Gaussian pulse that arrives a quarter of a period late:

        >>> rig = bpdiff.Acquisition(grid_size=16, frequencies=[2], sources=1, receivers=1)
        >>> pulse = np.exp(-(((0.01 * np.arange(100) - 0.125) / 0.03) ** 2)).reshape(100, 1, 1)
        >>> print(f"{np.angle(bpdiff.from_traces(pulse, rig, time_step=0.01).item(), deg=True):.0f}°")
        90°
    """
    require_positive("time_step", time_step)
    if not isinstance(start, numbers.Real) or not np.isfinite(float(start)):
        raise BpdiffError(f"start is {start!r:.40}. Give the time of the first sample, as one number.")
    values, absent = _checked(traces, acquisition)
    values = values - np.median(values, axis=-3, keepdims=True)
    _require_signal(acquisition.frequencies, signal_band(values, time_step), time_step)
    times = start + time_step * np.arange(values.shape[-3])
    if gate is not None:
        values = values * _window(times, gate, taper, values.shape[-2:])
    waves = time_step * np.exp(2j * np.pi * time_sign(acquisition) * np.outer(acquisition.frequencies, times))
    flat = values.reshape(*values.shape[:-2], -1)
    fields = (waves.real @ flat + 1j * (waves.imag @ flat)).reshape(*values.shape[:-3], *acquisition.data_shape)
    return np.where(absent, np.nan, fields).astype(np.complex64)


def signal_band(traces: Traces, time_step: float) -> tuple[float, float]:
    """The lowest and the highest frequency at which the traces' mean spectrum stands out from its noise."""
    rows = np.nan_to_num(np.moveaxis(traces, -3, -1).reshape(-1, traces.shape[-3]))
    rows = rows[rows.any(1)]
    if not len(rows):
        raise BpdiffError("The traces are all zero. Check that they are the recording.")
    surveyed = rows[:: -(-len(rows) // _MOST_SURVEYED)].astype(float)
    spectrum = np.linalg.norm(np.fft.rfft(surveyed), axis=0)[1:]  # an offset is no signal
    # A spectrum that is nearly flat has no quiet part, and counts as signal down to half its peak.
    noise = min(_ABOVE_NOISE * np.quantile(spectrum, _QUIETEST_SHARE), spectrum.max() / 2)
    heard = 1 + np.flatnonzero(spectrum >= max(noise, _FAINTEST_SIGNAL * spectrum.max()))
    spacing = 1 / (time_step * rows.shape[1])
    return float((heard[0] - 0.5) * spacing), float(min((heard[-1] + 0.5) * spacing, 0.5 / time_step))


def _checked(traces: ArrayLike, acquisition: Acquisition) -> tuple[Traces, np.ndarray]:
    """The traces, checked and with zeros for the pairs that were not measured, and a mask of those pairs."""
    if np.iscomplexobj(traces):
        raise BpdiffError(
            "The traces are complex. Give real signals in time, or leave out time_step if these are fields."
        )
    values: np.ndarray = np.ma.filled(np.ma.asarray(traces, float), np.nan)
    pairs = acquisition.data_shape[1:]
    if values.ndim < 3 or values.shape[-2:] != pairs or values.shape[-3] < LEAST_TIMES:
        raise BpdiffError(
            f"The traces have shape {values.shape}. Give (..., time, receiver, source) = (..., {LEAST_TIMES} or more, "
            f"{pairs[0]}, {pairs[1]}), with the axes in that order."
        )
    absent = np.isnan(values).all(-3, keepdims=True) | ~measured(acquisition).any(0)
    values = np.where(absent, 0, values)
    require_finite("the traces", values)
    return values, absent


def _require_signal(frequencies: Sequence[float], band: tuple[float, float], time_step: float) -> None:
    for frequency in frequencies:
        if not band[0] <= frequency <= band[1]:
            cause = "is above half the sampling rate" if frequency > 0.5 / time_step else "holds only noise"
            raise BpdiffError(
                f"The frequency {frequency:g} {cause}: the traces hold signal from {band[0]:.3g} to {band[1]:.3g}. "
                "Choose frequencies in that band, and check that they and time_step share their unit."
            )


def _window(times: np.ndarray, gate: Sequence[ArrayLike], taper: float, pairs: tuple[int, ...]) -> Traces:
    """A Tukey window for each pair: 0 outside the gate, and 1 inside it but for a raised cosine at each end."""
    try:
        opens, closes = (np.broadcast_to(np.asarray(end, float), pairs) for end in gate)
    except (TypeError, ValueError):
        raise BpdiffError(
            f"gate is {gate!r:.60}. Give its first and last time, each a number or an array {pairs}."
        ) from None
    require_positive("taper", taper, or_zero=True)
    if taper > 1:
        raise BpdiffError(f"taper is {taper}. Give a share of the gate, from 0 to 1.")
    step = times[1] - times[0]
    opens, closes = (
        np.where(opens == -np.inf, times[0] - step, opens),
        np.where(closes == np.inf, times[-1] + step, closes),
    )
    inside = np.minimum(times[:, None, None] - opens, closes - times[:, None, None])
    if not (inside > 0).any(0).all():
        raise BpdiffError(
            f"The gate holds no time of the traces, which run from {times[0]:g} to {times[-1]:g}. Give its first and "
            "last time in their unit."
        )
    ramp = np.clip(inside / (taper * (closes - opens) / 2), 0, 1) if taper else inside >= 0
    return np.sin(np.pi / 2 * ramp.astype(float)) ** 2
