"""Which of a file's arrays is which, and the order of their axes, as a geometry file may state them."""

import dataclasses
import itertools
import json
import math
import os
from collections.abc import Set
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff.errors import BpdiffError, require_choice
from bpdiff.io.readers.arrays import ArrayFile

AXES = ("medium", "frequency", "receiver", "source")
_IN_PLACE_OF = {"time": "frequency", "pair": "source"}  # a list of pairs is read as the sources of one receiver
TIMING_KEYS = ("time_step", "start", "gate", "taper", "carrier")  # which `from_traces` checks
_MOST_LISTED = 20  # arrays, in a message


@dataclasses.dataclass(frozen=True)
class Layout:
    """The keys of a geometry file that say which array holds what. Its strings are names of arrays.

    With an `incident_file`, which records the empty rig, the field is a total one. `tx` and `rx` list the source and
    the receiver of each pair. With `time` or `time_step`, the array holds signals in time.
    """

    data: str | None = None
    total: str | None = None
    incident: str | None = None
    eta: str | None = None
    axes: tuple[str, ...] | None = None
    incident_file: Path | None = None
    tx: str | None = None
    rx: str | None = None
    time: str | None = None
    time_step: float | None = None
    start: float | None = None
    gate: list[Any] | None = None
    taper: float | None = None
    carrier: float | None = None

    @classmethod
    def from_keys(cls, keys: dict[str, Any], folder: Path) -> "Layout":
        """The layout from a geometry file's keys, checked. A relative `incident_file` starts from `folder`."""
        given = dict(keys)
        for name, value in keys.items():
            if name == "axes":
                given[name] = _checked_axes(value)
            elif name not in TIMING_KEYS and (not isinstance(value, str) or not value):
                raise BpdiffError(f'{name} is {value!r}. Give a name in quotes, as in {name} = "name".')
        if "data" in keys and (raw := sorted(keys.keys() & {"total", "incident", "incident_file"})):
            raise BpdiffError(
                f"It names both data and {raw[0]}. Use data for a scattered field, or else total for a raw one."
            )
        _require_together(keys.keys(), given.get("axes"))
        if "incident_file" in keys:
            given["incident_file"] = folder / os.path.expanduser(keys["incident_file"])  # noqa: PTH111  (Path's raises for ~name)
        return cls(**given)

    def require_only(self, path: Path, *allowed: str) -> None:
        """Refuses all keys but the `allowed` ones, for a file whose format has no arrays to name."""
        if unused := [name for name, value in vars(self).items() if value is not None and name not in allowed]:
            raise BpdiffError(f"The geometry file has the key {unused[0]}, which {path} has no use for. Leave it out.")

    def for_one_medium(self, shape: tuple[int, ...]) -> "Layout":
        """The layout of an incident field of this `shape`, which lacks the axis "medium" if it serves all media."""
        if self.axes is None or len(shape) >= len(self.axes):
            return self
        return dataclasses.replace(self, axes=tuple(axis for axis in self.axes if axis != "medium"))

    def in_order(self, values: np.ndarray, data_shape: tuple[int, int, int], name: str) -> np.ndarray:
        """`values` with their axes in the order (..., frequency, receiver, source).

        Axes of length one may be missing from the array, or be there without a name in `axes`.
        """
        if self.axes is None:
            return _with_all_axes(np.atleast_2d(values)[..., None, :] if self.tx else values, data_shape)
        if values.ndim > len(self.axes):
            values = values.squeeze(tuple(np.flatnonzero(np.equal(values.shape, 1))[len(self.axes) - values.ndim :]))
        if values.ndim > len(self.axes):
            raise BpdiffError(
                f"The array {name!r} has {values.ndim} axes, and the geometry file names {len(self.axes)}."
            )
        own = [_IN_PLACE_OF.get(axis, axis) for axis in self.axes]
        order = [*own, *(axis for axis in AXES if axis not in own)]
        return values.reshape(values.shape + (1,) * (len(AXES) - values.ndim)).transpose([order.index(a) for a in AXES])


LAYOUT_KEYS = tuple(field.name for field in dataclasses.fields(Layout))


def _require_together(keys: Set[str], axes: tuple[str, ...] | None) -> None:
    """Refuses keys that are of no use without others, or that contradict them."""
    has_times, has_pairs = bool(keys & {"time", "time_step"}), bool(keys & {"tx", "rx"})
    if has_pairs and not keys >= {"tx", "rx"}:
        raise BpdiffError("tx and rx go together. Name both: the arrays with each pair's source and receiver.")
    if "time" in keys and keys & {"time_step", "start"}:
        raise BpdiffError("The array time gives the start and the time_step. Leave those out, or it.")
    if not has_times and (keys & set(TIMING_KEYS) or "time" in (axes or ())):
        raise BpdiffError('It describes signals in time, and not their times. Add time_step = …, or time = "name".')
    if "taper" in keys and "gate" not in keys:
        raise BpdiffError("taper softens the ends of a gate, and there is none. Add gate = [first, last].")
    if axes is None:
        return
    if has_times and ("time" not in axes or "frequency" in axes):
        raise BpdiffError('Signals in time have an axis "time", in place of "frequency". Name it in axes.')
    if ("pair" in axes) != has_pairs or (has_pairs and {"source", "receiver"} & set(axes)):
        raise BpdiffError('With tx and rx, and only then, an axis "pair" stands in place of "source" and "receiver".')


def _checked_axes(value: Any) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(axis, str) for axis in value):
        raise BpdiffError(f'axes is {value!r}. Give a list, as in axes = ["source", "receiver", "frequency"].')
    axes = tuple(axis.lower() for axis in value)
    for axis in axes:
        require_choice("axis", axis, (*AXES, *_IN_PLACE_OF))
    if len(set(axes)) < len(axes):
        raise BpdiffError(f"axes is {value!r}. Name each axis once.")
    return axes


def _with_all_axes(values: np.ndarray, data_shape: tuple[int, int, int]) -> np.ndarray:
    """Restores axes of length one: that of a single frequency, and the last ones, which MATLAB always drops."""
    usual = values[None] if values.ndim == 2 else values
    candidates = (usual, values[..., None], values[..., None, None])
    return next((candidate for candidate in candidates if candidate.shape[-3:] == data_shape), usual)


def contents(arrays: ArrayFile) -> str:
    listed = [f"{name!r} {shape}" for name, shape in itertools.islice(arrays.shapes.items(), _MOST_LISTED)]
    more = f" and {len(arrays.shapes) - len(listed)} more" if len(arrays.shapes) > len(listed) else ""
    return f"{arrays.path} holds {', '.join(listed) or 'no array of numbers'}{more}."


def lines_that_would_read(arrays: ArrayFile, data_shape: tuple[int, int, int]) -> str:
    """Advice for an error message: the lines of a geometry file that would read the likeliest array as the field.

    That is a complex array with the acquisition's size in some order of its axes, or else the largest complex one.
    """
    possible = [name for name, shape in arrays.shapes.items() if 1 <= len(_long_sides(shape)) <= len(AXES)]
    possible.sort(key=lambda name: (name in arrays.called("incident"), -math.prod(arrays.shapes[name])))
    fields = [name for name in possible[:_MOST_LISTED] if arrays.is_complex(name)]
    if not fields:
        return "None is a complex array of up to four axes."
    if fitting := [name for name in fields if _fitting_orders(arrays.shapes[name], data_shape)]:
        order, *others = _fitting_orders(arrays.shapes[fitting[0]], data_shape)
        remark = "check the order: axes of equal length cannot be told apart" if others else "in the array's order"
        empty = f"\n    # incident = {_quoted(fitting[1])}, with total, if that is the empty rig" if fitting[1:] else ""
        return (
            f"These lines of the geometry file would read {fitting[0]!r}:\n{_lines(fitting[0], order, remark)}{empty}"
        )
    sides = _long_sides(arrays.shapes[fields[0]])
    lines = _lines(fields[0], AXES[-len(sides) :], f"put them in the order of {sides}")
    return (
        f"None has the acquisition's size. If {fields[0]!r} is the field, write a geometry file with its sources, "
        f"receivers and frequencies, and:\n{lines}"
    )


def _long_sides(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side for side in shape if side != 1)


def _fitting_orders(shape: tuple[int, ...], data_shape: tuple[int, int, int]) -> list[tuple[str, ...]]:
    sides, wanted = _long_sides(shape), dict(zip(AXES[1:], data_shape, strict=True))
    axes = [axis for axis, length in wanted.items() if length > 1]
    if len(sides) == len(axes) + 1:
        axes.insert(0, "medium")
    return [
        order
        for order in itertools.permutations(axes)
        if len(order) == len(sides) and all(wanted.get(a, side) == side for a, side in zip(order, sides, strict=True))
    ]


def _lines(name: str, axes: tuple[str, ...], remark: str) -> str:
    return (
        f"    data = {_quoted(name)}  # write total in place of data if it is a raw total field\n"
        f"    axes = {json.dumps(axes)}  # {remark}"
    )


def _quoted(name: str) -> str:
    """`name` as a TOML string. A JSON string is a valid one."""
    return json.dumps(name, ensure_ascii=False)
