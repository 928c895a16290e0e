"""The user's own functions in a training run, and what a callback is told."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import optax

from bpdiff.errors import BpdiffError
from bpdiff.methods.pairs import Transform
from bpdiff.models.model import Model


@dataclasses.dataclass(frozen=True)
class TrainingProgress:
    """What the `callback` of `train` is given at each line of the log.

    Attributes:
        step: the number of steps that have been taken.
        loss: its mean since the line before.
        validation_rrmse: None at a step where it was not measured.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> method = bpdiff.Regression(nn.Analytical(ring), nn.EquiNetHead(4, depth=1, rngs=nnx.Rngs(0)))
        >>> short = {"media": "squares", "num_steps": 10, "num_validation": 0, "show_progress": False}
        >>> bpdiff.train(method, callback=lambda progress: progress.step == 3, **short).history["step"]
        array([1, 2, 3])
    """

    step: int
    loss: float
    validation_rrmse: float | None
    _build_model: Callable[[], Model] = dataclasses.field(repr=False)

    @functools.cached_property
    def model(self) -> Model:
        """The model at this step, with the averaged weights. It is fetched from the device only if it is asked for."""
        return self._build_model()


@dataclasses.dataclass(frozen=True)
class Hooks:
    """The arguments of `train` of the same names. A file never holds them, so a resumed run is given them again."""

    optimizer: optax.GradientTransformation | None = None
    transform: Transform | None = None
    callback: Callable[[TrainingProgress], Any] | None = None

    def __post_init__(self) -> None:
        if self.optimizer is not None and not all(hasattr(self.optimizer, name) for name in ("init", "update")):
            raise BpdiffError(
                f"The optimizer is {self.optimizer!r}. Give an optax transformation, such as optax.adamw(1e-3), or "
                "the name 'adam' or 'muon'."
            )
        for name, arguments in (("transform", "(rng, media, data)"), ("callback", "(progress)")):
            if (given := getattr(self, name)) is not None and not callable(given):
                raise BpdiffError(f"The {name} is {given!r}. Give a function of {arguments}.")

    def record(self) -> list[str]:
        """The names of those that the weights depend on."""
        return [name for name in ("optimizer", "transform") if getattr(self, name) is not None]

    def asks_to_stop(self, progress: TrainingProgress) -> bool:
        """Calls the user's callback. Only True stops the run, since a callback may return a count or a figure."""
        answer = None if self.callback is None else self.callback(progress)
        is_truth_value = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_truth_value and bool(answer)
