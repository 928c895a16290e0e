"""How a file's array becomes fields: by its order of axes, its list of pairs, and its times or frequencies."""

import dataclasses
from typing import Any

import numpy as np

from bpdiff.errors import BpdiffError, require_finite, require_positive
from bpdiff.io.raw.traces import LEAST_TIMES, from_traces, signal_band
from bpdiff.io.readers.arrays import ArrayFile
from bpdiff.io.readers.geometry import Geometry
from bpdiff.io.readers.imaging import Imaging, listed
from bpdiff.io.readers.layout import TIMING_KEYS, Layout, contents
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.inputs import complex_data, shaped_data, with_diagonal

_EVEN_TIMES = 0.01  # of a step: times are often saved in single precision


@dataclasses.dataclass(frozen=True)
class Recording:
    acquisition: Acquisition  # at the chosen frequencies
    layout: Layout
    sweep: np.ndarray  # all the frequencies of the array
    kept: list[int]  # the indices of the chosen frequencies in the sweep
    pairs: tuple[np.ndarray, np.ndarray] | None = None  # each pair's receiver and source, if the file lists pairs
    timing: dict[str, Any] | None = None  # for signals in time, the arguments of `from_traces`

    @classmethod
    def of_fields(cls, acquisition: Acquisition) -> "Recording":
        """The recording of an array that no geometry file describes: complex fields in the acquisition's own shape."""
        return cls(acquisition, Layout(), np.array(acquisition.frequencies), list(range(acquisition.data_shape[0])))

    @classmethod
    def described_by(cls, geometry: Geometry, arrays: ArrayFile, imaging: Imaging) -> "Recording":
        geometry, layout = geometry.with_arrays(lambda name: arrays.load(named(arrays, name))), geometry.layout
        if timing := _timing(layout, arrays):
            if imaging.frequencies is None and "frequencies" not in geometry.fields:
                raise _choose_frequencies(arrays, layout, timing["time_step"])
            chosen = None if imaging.frequencies is None else sorted(imaging.frequencies)
            acquisition = geometry.acquisition(frequencies=chosen, grid_size=imaging.grid_size)
            sweep, kept = np.array(acquisition.frequencies), list(range(acquisition.data_shape[0]))
        else:
            geometry, sweep, kept = geometry.chosen(imaging.kept)
            acquisition = geometry.acquisition(grid_size=imaging.grid_size)
        return cls(acquisition, layout, sweep, kept, _listed_pairs(layout, arrays, acquisition), timing)

    @property
    def stored_shape(self) -> tuple[int, int, int]:
        """The shape of one measurement in the file. Signals in time have another length along the first axis."""
        antennas = (1, len(self.pairs[0])) if self.pairs else self.acquisition.data_shape[1:]
        return len(self.sweep), *antennas

    def fields(
        self, values: np.ndarray, name: str, layout: Layout, may_be_real: bool = False
    ) -> tuple[np.ndarray, tuple[str, ...]]:
        """The array as complex fields (..., frequency, receiver, source), and notes for the user.

        `layout` is this recording's own or, for an incident field that all media share, lacks the axis "medium".
        Intensities `may_be_real`, and stay so.
        """
        values = layout.in_order(values, self.stored_shape, name)
        values = with_diagonal(values, self.acquisition) if self.pairs is None else self._as_matrix(values)
        if self.timing:
            fields = from_traces(values, self.acquisition, **self.timing)
            low, high = signal_band(values, self.timing["time_step"], self.timing.get("carrier"))
            return fields, (f"The traces hold signal from {low:.3g} to {high:.3g}.",)
        has_antennas = values.ndim >= 3 and values.shape[-2:] == self.acquisition.data_shape[1:]
        if has_antennas and values.shape[-3] == len(self.sweep):
            values = values[..., self.kept, :, :] if len(self.kept) < len(self.sweep) else values
        elif has_antennas and not np.iscomplexobj(values):
            raise BpdiffError(
                f"It holds real values along an axis of {values.shape[-3]}, which look like signals in time. Add "
                "time_step = … to the geometry file."
            )
        elif len(self.kept) < len(self.sweep):
            raise BpdiffError(f"Its shape is {values.shape}, and the geometry file describes {self.stored_shape}.")
        return (shaped_data if may_be_real else complex_data)(values, self.acquisition), ()

    def _as_matrix(self, values: np.ndarray) -> np.ndarray:
        assert self.pairs
        if values.shape[-2:] != self.stored_shape[1:]:
            raise BpdiffError(f"Its axis of pairs has {values.shape[-1]}, and tx and rx list {self.stored_shape[2]}.")
        matrix = np.full((*values.shape[:-2], *self.acquisition.data_shape[1:]), np.nan, np.result_type(values, 1.0))
        matrix[..., *self.pairs] = values[..., 0, :]
        return matrix


def named(arrays: ArrayFile, name: str) -> str:
    """The file's own name for the array that a geometry file calls `name`. MATLAB's scan.field is scan/field."""
    spellings = (name, name.replace(".", "/").lstrip("/"))
    if found := next(filter(arrays.shapes.__contains__, spellings), None) or arrays.find(name.lower()):
        return found
    raise BpdiffError(f"There is no array of numbers {name!r}. {contents(arrays)} Name one of those.")


def _timing(layout: Layout, arrays: ArrayFile) -> dict[str, Any] | None:
    timing = {key: value for key in TIMING_KEYS if (value := getattr(layout, key)) is not None}
    if layout.time:
        times = np.ravel(arrays.load(named(arrays, layout.time)))
        require_finite(f"the times {layout.time!r}", times)
        steps = np.diff(times.real.astype(float))
        if not steps.size or not (np.abs(steps - steps.mean()) < _EVEN_TIMES * steps.mean()).all():
            raise BpdiffError(f"The times {layout.time!r} do not rise in equal steps. Resample the traces.")
        timing |= {"time_step": float(steps.mean()), "start": float(times[0].real)}
    if timing:
        for key in timing.keys() & {"time_step", "carrier"}:
            require_positive(key, timing[key])
    return timing or None


def _choose_frequencies(arrays: ArrayFile, layout: Layout, time_step: float) -> BpdiffError:
    stated = layout.data or layout.total
    name = named(arrays, stated) if stated else arrays.find("total") or arrays.choose("data", "the data", other="eta")
    traces = layout.in_order(arrays.load(name) if layout.carrier else arrays.load(name).real, (0, 0, 0), name)
    require_finite(f"the traces {name!r}", np.where(np.isnan(traces), 0, traces))
    if traces.ndim < 3 or traces.shape[-3] < LEAST_TIMES:
        return BpdiffError(
            f'The traces {name!r} have shape {traces.shape}. Name their axes, as in axes = ["time", "receiver"].'
        )
    low, high = signal_band(traces, time_step, layout.carrier)
    examples = [float(f"{frequency:.2g}") for frequency in np.linspace(low, high, 7)[2:5]]
    return BpdiffError(
        f"The traces of {arrays.path}, with {traces.shape[-3]} samples each, hold signal from {low:.3g} to {high:.3g}. "
        f"If that is not their length, name their axes. Choose a few frequencies in that band, "
        f"with --frequencies or in the geometry file: frequencies = [{listed(examples)}]"
    )


def _listed_pairs(layout: Layout, arrays: ArrayFile, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray] | None:
    """Each pair's receiver and source as indices from 0, from the arrays `rx` and `tx`. None if none are named.

    A file counts from 0 if it has an antenna 0, and from 1 if its numbers reach the geometry's count of antennas.
    """
    if not (layout.rx and layout.tx):
        return None
    rx, tx = (np.ravel(arrays.load(named(arrays, name))) for name in (layout.rx, layout.tx))
    counts = np.array(acquisition.data_shape[1:])
    if len(rx) != len(tx) or not len(rx):
        raise BpdiffError(f"tx lists {len(tx)} pairs and rx {len(rx)}. Name arrays that have one number a pair.")
    numbers = np.stack([rx, tx], axis=1)
    first = int(numbers.real.min() > 0)
    if not all(np.isin(numbers[:, side], first + np.arange(count)).all() for side, count in enumerate(counts)):
        raise BpdiffError(
            f"tx and rx must be whole numbers from {first}, for {counts[1]} sources and {counts[0]} receivers. They "
            f"run from {numbers.real.min():g} to {tx.real.max():g} and {rx.real.max():g}. Check them and the geometry."
        )
    if first and not (numbers == counts).any():
        raise BpdiffError(
            "tx and rx have neither an antenna 0 nor the geometry's last, so it is unclear whether they count from 0 "
            "or from 1. List only the antennas in use in the geometry file."
        )
    if len(np.unique(numbers, axis=0)) < len(numbers):
        raise BpdiffError("tx and rx list a pair more than once. Average its recordings, or keep one.")
    return rx.real.astype(int) - first, tx.real.astype(int) - first
