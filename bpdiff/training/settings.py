"""The typed, frozen description of a training run."""

import dataclasses
from typing import Any

from bpdiff.data.recipe import Recipe
from bpdiff.diffusion.schedule import TRAINING_LEVELS
from bpdiff.errors import BpdiffError, require_choice, require_integer, require_positive
from bpdiff.methods.architecture import Architecture


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """The defaults are the paper's recipe for diffusion models. docs/training.md explains each field."""

    num_steps: int = 131250
    batch_size: int = 16
    optimizer: str = "adam"
    schedule: str = "cosine"
    learning_rate: float = 1e-3
    initial_learning_rate: float = 1e-5
    final_learning_rate: float = 1e-8
    latent_rate: float = 1.0
    warmup: float = 0.05
    ema_decay: float = 0.999
    augment: bool = False
    loss: str = "squared"
    noise_levels: str = "tangent"
    seed: int = 0
    log_every: int = 50
    checkpoint_every: int = 250
    validate_every: int = 2500

    def __post_init__(self) -> None:
        for name in ("num_steps", "batch_size", *REPORTING_FIELDS):
            require_integer(f"train.{name}", getattr(self, name))
        require_integer("train.seed", self.seed, 0)
        require_choice("optimizer", self.optimizer, ("adam", "muon"))
        require_choice("loss", self.loss, ("squared", "root", "log"))
        require_choice("train.noise_levels", self.noise_levels, TRAINING_LEVELS)
        require_choice("schedule", self.schedule, ("cosine", "staircase"))
        for name in ("learning_rate", "initial_learning_rate", "final_learning_rate", "latent_rate"):
            require_positive(f"train.{name}", getattr(self, name), or_zero=name != "learning_rate")
        for name in ("warmup", "ema_decay"):
            if not 0 <= getattr(self, name) < 1:
                raise BpdiffError(f"train.{name} is {getattr(self, name)}. Give a number from 0 to below 1.")


# These change no weight, so a run may be resumed with other values.
REPORTING_FIELDS = ("log_every", "checkpoint_every", "validate_every")


@dataclasses.dataclass(frozen=True)
class Run:
    """`data_path` names existing data to train on, from the work directory. Without it, `data` is generated there."""

    data: Recipe
    model: Architecture
    train: TrainSettings
    data_path: str = ""
    # What a config gives for the parts of `model` that are the user's own.
    own_modules: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False)
    fast_start: bool = dataclasses.field(default=False, compare=False)  # `model` holds its effect

    def record(self) -> dict[str, Any]:
        sections = {name: dataclasses.asdict(getattr(self, name)) for name in ("data", "model", "train")}
        return sections | {"data_path": self.data_path}
