"""From signals in time to fields at single frequencies."""

import numbers
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, require_finite, require_positive
from bpdiff.io.raw.clipping import restored
from bpdiff.physics.acquisition import Acquisition, measured, time_sign
from bpdiff.physics.inputs import with_diagonal
from bpdiff.typing import Data

Traces = Inexact[np.ndarray, "*batch time receiver source"]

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
    carrier: float | None = None,
) -> Data:
    """The complex fields (..., frequency, receiver, source) of signals in time, at the acquisition's frequencies.

        u(f) = Σ_t w(t) u(t) exp(2πi f t) Δt,    t = start + j Δt

    That is for exp(−iωt), and the other `time_convention` conjugates it. w is the gate. The median is taken
    off first, since a converter's offset would leak into every frequency. The fields still hold the pulse's spectrum,
    as a gain for each frequency: `calibrate` takes that out of total fields, and `self_calibrate="gains"` out of
    scattered ones. A frequency outside the band in which the whole traces hold signal is refused.

    Samples that a converter has clipped are restored from the others, with a warning. A trace that keeps too few of
    them counts as not measured.

    Args:
        traces: (..., time, receiver, source). A trace that is NaN throughout was not measured.
        acquisition: its frequencies are in the inverse of the unit of time, so hertz go with seconds.
        time_step: Δt, between two samples.
        start: the time of the first sample.
        gate: the first and the last time to use. Each is one number, or an array (receiver, source).
        taper: the share of the gate over which w rises and falls, as a cosine. With 0 it is a box.
        carrier: the frequency f₀ by which complex traces z = I + iQ were demodulated, so that the signal was
            u(t) = Re[z(t) exp(2πi f₀ t)].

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
    values, absent = _checked(traces, acquisition, carrier)
    values, lost = _without_clipping(values)
    values = values - _offsets(values, absent)
    _require_signal(acquisition.frequencies, signal_band(values, time_step, carrier), time_step, carrier)
    times = start + time_step * np.arange(values.shape[-3])
    if gate is not None:
        values = values * _window(times, gate, taper, values.shape[-2:])
    # Of u = (z exp(2πi f₀ t) + its conjugate) / 2, only the conjugate has the frequency f under exp(−iωt).
    waves = time_step * np.exp(2j * np.pi * np.outer(np.subtract(acquisition.frequencies, carrier or 0), times))
    flat = values.reshape(*values.shape[:-2], -1)
    fields = waves.real @ flat + 1j * (waves.imag @ flat) if carrier is None else waves @ flat.conj() / 2
    fields = fields.reshape(*values.shape[:-3], *acquisition.data_shape)
    return np.where(absent | lost, np.nan, fields if time_sign(acquisition) > 0 else fields.conj()).astype(np.complex64)


def signal_band(traces: Traces, time_step: float, carrier: float | None = None) -> tuple[float, float]:
    """The lowest and the highest frequency at which the traces' mean spectrum stands out from its noise."""
    rows = np.nan_to_num(np.moveaxis(traces, -3, -1).reshape(-1, traces.shape[-3]))
    rows = rows[rows.any(1)]
    if not len(rows):
        raise BpdiffError("The traces are all zero. Check that they are the recording.")
    surveyed, count = rows[:: -(-len(rows) // _MOST_SURVEYED)].astype(np.result_type(rows, float)), rows.shape[1]
    if carrier is None:  # an offset is no signal
        frequencies, spectra = np.fft.rfftfreq(count, time_step)[1:], np.fft.rfft(surveyed)[:, 1:]
    else:
        frequencies, spectra = carrier + np.fft.fftfreq(count, time_step), np.fft.fft(surveyed)
    spectrum = np.linalg.norm(spectra, axis=0)
    # A spectrum that is nearly flat has no quiet part, and counts as signal down to half its peak.
    noise = min(_ABOVE_NOISE * np.quantile(spectrum, _QUIETEST_SHARE), spectrum.max() / 2)
    heard, half_bin = frequencies[spectrum >= max(noise, _FAINTEST_SIGNAL * spectrum.max())], 0.5 / (time_step * count)
    return float(max(heard.min() - half_bin, 0)), float(min(heard.max() + half_bin, (carrier or 0) + 0.5 / time_step))


def _checked(traces: ArrayLike, acquisition: Acquisition, carrier: float | None) -> tuple[Traces, np.ndarray]:
    """The traces, checked and with zeros for the pairs that were not measured, and a mask of those pairs."""
    if np.iscomplexobj(traces) and carrier is None:
        raise BpdiffError(
            "The traces are complex. If they were demodulated, give that frequency as carrier. If they are fields, "
            "leave out time_step."
        )
    if carrier is not None:
        require_positive("carrier", carrier)
        if not np.iscomplexobj(traces):
            raise BpdiffError("The traces are real, and carrier is for demodulated ones. Give I + iQ, or leave it out.")
    values = with_diagonal(np.ma.filled(np.ma.asarray(traces, complex if carrier else float), np.nan), acquisition)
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


def _without_clipping(traces: Traces) -> tuple[Traces, np.ndarray]:
    """The traces with clipped samples restored, and the pairs that could not be. I and Q are clipped separately."""
    parts = [restored(part) for part in ((traces.real, traces.imag) if np.iscomplexobj(traces) else (traces,))]
    clipped, lost = np.any([part.clipped for part in parts], 0), np.any([part.lost for part in parts], 0)
    if clipped.any():
        if lost.sum() == traces.any(-3).sum():
            raise BpdiffError("The traces are clipped, and none has enough sound samples. Record with a lower gain.")
        warnings.warn(
            f"{clipped.sum():,} of the {clipped.size:,} traces are clipped. {np.sum(clipped & ~lost):,} are restored "
            f"from their other samples, and {lost.sum():,} are left out. Record with a lower gain if you can.",
            stacklevel=3,
        )
    return parts[0].traces if len(parts) == 1 else parts[0].traces + 1j * parts[1].traces, lost[..., None, :, :]


def _offsets(traces: Traces, absent: np.ndarray) -> Inexact[np.ndarray, "*batch 1 receiver source"]:
    """The converter's offset: each trace's median or, for demodulated traces, each receiver's.

    Their offset lies at the carrier, amid the signal, where the error of one trace's median would swamp an echo.
    """
    if not np.iscomplexobj(traces):
        return np.median(traces, axis=-3, keepdims=True)
    heard = np.ma.masked_array(traces, np.broadcast_to(absent, traces.shape))
    real, imaginary = (np.ma.median(part, axis=(-3, -1), keepdims=True).filled(0) for part in (heard.real, heard.imag))
    return np.where(absent, 0, real + 1j * imaginary)


def _require_signal(
    frequencies: Sequence[float], band: tuple[float, float], time_step: float, carrier: float | None
) -> None:
    for frequency in frequencies:
        if not band[0] <= frequency <= band[1]:
            cause = "holds only noise"
            if abs(frequency - (carrier or 0)) > 0.5 / time_step:
                cause = (
                    "is over half the sampling rate from the carrier" if carrier else "is above half the sampling rate"
                )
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
