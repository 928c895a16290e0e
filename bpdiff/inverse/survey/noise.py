"""An upper bound on the noise in a measurement of any size, for a bounded amount of work."""

import contextlib
import math

import numpy as np
from jaxtyping import Bool

from bpdiff.inverse.noise import Noise
from bpdiff.inverse.selection.reduction import (
    Budget,
    OutOfBudget,
    Selection,
    grid_size_for,
    neighbours,
    spread_evenly,
)
from bpdiff.physics.acquisition import (
    MIN_POINTS_PER_WAVELENGTH,
    Acquisition,
    measured,
    receivers_move,
    wavelengths_across,
)
from bpdiff.physics.products import energy
from bpdiff.physics.scattering import Scattering
from bpdiff.physics.threads import on_one_thread
from bpdiff.physics.waves import about_empty_space
from bpdiff.typing import Measurement

MAX_WAVELENGTHS = 60  # across the square: the set-up grows as the cube of the grid's size

_SECONDS = 6.0  # after which no further frequency is begun
_FINEST_KEPT_GRID = 96  # a finer one is coarsened as far as the frequency allows
_MAX_ANTENNAS = 256  # of each kind
_MAX_ANTENNAS_WITH_GAPS = 128  # each source then needs an eigendecomposition of its own
_MAX_FIELD_VALUES = 10**7  # antennas × pixels at one frequency, whose set-up takes about two seconds
_MAX_TOTAL_FIELD_VALUES = 2 * 10**7  # at all frequencies
_MAX_FREQUENCIES = 18
_LEAST_SIGNAL = 0.01  # of the data: keeps the level finite where the data are all noise


def survey_noise(data: Measurement, acquisition: Acquisition, seconds: float = _SECONDS) -> dict[float, float]:
    """For as many frequencies as the budget allows, an upper bound on the noise, as the `level` of `add_noise`.

    Noise shows in the combinations of antennas that no medium excites. Those exist where antennas stand close
    together, so a large array is cut down to a group of neighbours, and is not thinned.
    """
    mask = measured(acquisition)
    feasible = acquisition.frequencies[: int(np.sum(wavelengths_across(acquisition) <= MAX_WAVELENGTHS))]
    if not feasible:
        return {}
    dearest = _selection(acquisition, mask, len(feasible) - 1)
    field_values = (len(dearest.receivers) + len(dearest.sources)) * dearest.grid_size**2
    chosen = spread_evenly(len(feasible), min(_MAX_TOTAL_FIELD_VALUES // field_values, _MAX_FREQUENCIES))
    budget, levels = Budget(len(chosen), seconds), {}
    with on_one_thread(), contextlib.suppress(OutOfBudget):
        for index in chosen.tolist():
            budget.spend()
            levels[feasible[index]] = _noise_level(data, acquisition, mask, index)
    return levels


def _selection(acquisition: Acquisition, mask: Bool[np.ndarray, "frequency receiver source"], index: int) -> Selection:
    """The frequency `index` alone, with the antennas nearest to a pair that was measured."""
    needed = grid_size_for(wavelengths_across(acquisition)[index], MIN_POINTS_PER_WAVELENGTH)
    grid_size = min(acquisition.grid_size, max(needed, _FINEST_KEPT_GRID))
    most = min(_MAX_ANTENNAS if mask[index].all() else _MAX_ANTENNAS_WITH_GAPS, _MAX_FIELD_VALUES // (2 * grid_size**2))
    receiver, source = divmod(int(mask[index].argmax()), len(acquisition.sources))
    if receivers_move(acquisition):  # no two sources share a receiver, so one source tells as much as its neighbours
        receivers = neighbours(np.array(acquisition.receivers[source]), receiver, most)
        return Selection(np.array([index]), receivers, np.array([source]), grid_size)
    receivers = neighbours(np.array(acquisition.receivers), receiver, most)
    return Selection(np.array([index]), receivers, neighbours(np.array(acquisition.sources), source, most), grid_size)


def _noise_level(
    data: Measurement, acquisition: Acquisition, mask: Bool[np.ndarray, "frequency receiver source"], index: int
) -> float:
    """The noise of the selected antennas over the signal of all of them, or NaN if the antennas are too few to tell."""
    peak = float(np.abs(data[index]).max())
    if peak == 0:
        return 0.0
    part = _selection(acquisition, mask, index)
    values, parts = (
        [part.of(data)[0].astype(complex) / peak],
        about_empty_space(part.acquisition(acquisition, part.of(mask)), Scattering),
    )
    powers = Noise().powers(parts, values, values)
    whole = energy(data[index].astype(complex) / peak) / mask[index].sum()
    return (
        math.sqrt(powers.white[0] / max(whole - powers.white[0], _LEAST_SIGNAL**2 * whole))
        if powers.is_shown[0]
        else math.nan
    )
