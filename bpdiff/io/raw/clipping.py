"""Restoring traces that a converter has clipped, from the samples that it has not.

A pulse fills only a part of the band that its samples could hold. So the traces are taken for Gaussian signals with one
power spectrum P, and the clipped samples get the values that are likeliest given the others: those that minimise

    Σ_f |X(f)|² / P(f).

P is estimated from the restored traces, in turns with them, which drains the harmonics that the clipping made.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

Rows = Float[np.ndarray, "trace time"]

_CHANNEL = (-3, -1)  # the axes of time and source, which one receiver's converter records
# A rail holds over so many times the samples that the next value does. A peak that is merely rounded holds fewer.
_PILE_UP = 4
_ROUNDS = 12  # of estimating the spectrum, after which the harmonics have sunk into the noise
_MOST_SURVEYED = 256  # traces from which the spectrum is estimated
_FAINTEST = 1e-10  # of the spectrum's peak power, which keeps the equations solvable for traces without noise
_CLEAR_EXCESS = 1.01  # times the rail. Restored peaks that stay below it were merely flat, and not clipped
_LEAST_RAIL = 0.1  # of the channel's other extreme. A lower one is the baseline of a pulse that has one sign
# Restored samples may be as uncertain as the trace's noise, or by this share of its norm: a few percent of a weak echo.
_MOST_ERROR = 0.003
_QUIETEST_SHARE = 0.1  # of the frequencies, which are taken to hold noise alone


class Restored(NamedTuple):
    traces: Float[np.ndarray, "*batch time receiver source"]
    clipped: Bool[np.ndarray, "*batch receiver source"]
    lost: Bool[np.ndarray, "*batch receiver source"]  # those of the clipped that keep too few sound samples


def restored(traces: Float[np.ndarray, "*batch time receiver source"]) -> Restored:
    """The traces with their clipped samples restored. Each receiver is a channel, with rails of its own."""
    by_pair = np.moveaxis(traces, -3, -1)
    rows, at_rail = by_pair.reshape(-1, traces.shape[-3]), np.moveaxis(_at_rails(traces), -3, -1)
    unknown, nothing = at_rail.reshape(rows.shape), np.zeros(by_pair.shape[:-1], bool)
    if not (suspects := np.flatnonzero(unknown.any(1))).size:
        return Restored(traces, nothing, nothing)
    offsets = np.median(rows[suspects], axis=1, keepdims=True)
    given, unknown = rows[suspects] - offsets, unknown[suspects]
    # The traces that lack the fewest samples say most about the spectrum.
    surveyed = np.argsort(unknown.sum(1), kind="stable")[: max(min(len(given) // 2, _MOST_SURVEYED), 1)]
    estimate = given[surveyed]
    for _ in range(_ROUNDS):
        estimate, _ = _likeliest(given[surveyed], unknown[surveyed], _precision(estimate))
    filled, errors = _likeliest(given, unknown, _precision(estimate))
    if not (np.abs(filled) > _CLEAR_EXCESS * np.abs(given))[unknown].any():
        return Restored(traces, nothing, nothing)
    noise = np.sqrt(given.shape[1] * np.quantile(_power(estimate), _QUIETEST_SHARE))  # as a share of a trace's norm
    rows, clipped, lost = rows.copy(), nothing.copy(), nothing.copy()
    rows[suspects], clipped.flat[suspects], lost.flat[suspects] = (
        filled + offsets,
        True,
        errors > max(_MOST_ERROR, noise),
    )
    return Restored(np.moveaxis(rows.reshape(by_pair.shape), -1, -3), clipped, lost)


def _at_rails(
    traces: Float[np.ndarray, "*batch time receiver source"],
) -> Bool[np.ndarray, "*batch time receiver source"]:
    """The samples that pile up at the highest or the lowest value of their channel."""
    middle, found = np.median(traces, _CHANNEL, keepdims=True), np.zeros(traces.shape, bool)
    # Channels that are each hardly clipped show their pile-up only together, if they share their rails.
    for axes, sign in itertools.product((_CHANNEL, (-3, -2, -1)), (1, -1)):
        values = sign * traces
        rail = values.max(axes, keepdims=True)
        following = np.where(values < rail, values, -np.inf).max(axes, keepdims=True)
        at_rail, at_following = (np.sum(values == level, axes, keepdims=True) for level in (rail, following))
        is_high = rail - sign * middle > _LEAST_RAIL * np.abs(traces - middle).max(axes, keepdims=True)
        found |= (values == rail) & is_high & (at_rail > _PILE_UP * at_following)
    return found


def _power(rows: Rows) -> Float[np.ndarray, " frequency"]:
    """The mean power spectrum of the rows, each scaled to unit norm."""
    return np.mean(np.abs(np.fft.rfft(rows / np.linalg.norm(rows, axis=1, keepdims=True), norm="ortho")) ** 2, axis=0)


def _precision(rows: Rows) -> Float[np.ndarray, " time"]:
    """The first row of the circulant inverse covariance of traces like these, for traces of unit norm."""
    power = _power(rows)
    return np.fft.irfft(1 / np.maximum(power, _FAINTEST * power.max()), rows.shape[1])


def _likeliest(
    rows: Rows, unknown: Bool[np.ndarray, "trace time"], precision: Float[np.ndarray, " time"]
) -> tuple[Rows, Float[np.ndarray, " trace"]]:
    """The rows with their `unknown` samples at their conditional mean, and each one's expected error over its norm."""
    filled, errors = np.where(unknown, 0, rows), np.empty(len(rows))
    pulls = np.fft.irfft(np.fft.rfft(filled) * np.fft.rfft(precision).real, rows.shape[1])
    for index, times in enumerate(map(np.flatnonzero, unknown)):
        covariance = scipy.linalg.pinvh(precision[times[:, None] - times], atol=0, rtol=0)
        filled[index, times], errors[index] = -covariance @ pulls[index, times], np.sqrt(np.abs(np.trace(covariance)))
    return filled, errors
