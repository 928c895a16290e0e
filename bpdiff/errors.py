"""The error that a user can mend, and the checks that raise it everywhere."""

import difflib
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

ONLY_REAL_MEDIA = "The medium is complex, and absorption can be neither trained on nor scored. Give a real one."


class BpdiffError(ValueError):
    """A request that cannot be served. The message names the cause and the remedy.

    Examples:
        >>> try:
        ...     bpdiff.Acquisition(grid_size=2)
        ... except bpdiff.BpdiffError as error:
        ...     print("grid_size" in str(error))
        True
    """


def require_choice(what: str, value: Any, choices: Collection[Any]) -> None:
    if value in list(choices):
        return
    names = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise BpdiffError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(names)}.")


def choice(what: str, value: Any, choices: Collection[str]) -> str:
    """The one of the `choices` that `value` names in any letter case. The user's own object is kept if it is exact."""
    if isinstance(value, str) and value not in choices:
        value = next((name for name in choices if name.lower() == value.lower()), value)
    require_choice(what, value, choices)
    return value


def require_integer(what: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise BpdiffError(f"{what} is {value!r}. Give a whole number from {least} to {most:,}.")


def require_positive(what: str, value: Any, or_zero: bool = False) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf or (value == 0 and not or_zero):
        raise BpdiffError(f"{what} is {value!r}. Give a finite number {'of 0 or more' if or_zero else 'above 0'}.")


def require_type(what: str, value: Any, like: Any) -> None:
    """That of `like`, where NumPy's types count as Python's, and a whole number may stand for any number."""
    truth = (bool, np.bool_)
    kinds: dict[type, Any] = {bool: truth, int: numbers.Integral, float: numbers.Real}
    if not isinstance(value, kinds.get(type(like), type(like))) or isinstance(value, truth) != isinstance(like, truth):
        raise BpdiffError(f"{what} is {value!r}, which is of the wrong type. Give a value like {like!r}.")


def all_finite(values: np.ndarray) -> bool:
    """NumPy checks real numbers several times faster than complex ones, which counts for every batch of training."""
    as_real = values.dtype.kind == "c" and values.ndim > 0 and values.flags.c_contiguous
    return bool(np.isfinite(values.view(values.real.dtype) if as_real else values).all())


def require_finite(what: str, values: np.ndarray) -> None:
    if values.dtype.kind not in "biufc":
        raise BpdiffError(f"Found values of type {values.dtype} in {what}. Give an array of numbers.")
    if not all_finite(values):
        bad = ~np.isfinite(values)
        first = tuple(int(i) for i in np.argwhere(bad)[0])
        raise BpdiffError(
            f"Found NaN or infinity in {what}: {bad.sum():,} of {bad.size:,} values, the first at index {first}. "
            "Mend those values. In data, only a pair that was not measured may be NaN, and never replace it with 0."
        )
