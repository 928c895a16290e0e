"""The typed, frozen description of a training run."""

import dataclasses
from typing import Any

import numpy as np

from bpdiff.diffusion.schedule import TRAINING_LEVELS
from bpdiff.errors import BpdiffError, choice, require_integer, require_positive, require_type
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.methods.architecture import Architecture


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """The defaults are the paper's recipe for diffusion models. docs/reference/configs.md explains each field."""

    num_steps: int = 131250
    batch_size: int = 16
    optimizer: str = "adam"
    schedule: str = "cosine"
    learning_rate: float = 1e-3
    initial_learning_rate: float = 1e-5
    final_learning_rate: float = 1e-8
    latent_rate: float = 1.0
    weight_decay: float = 0.0
    warmup: float = 0.05
    ema_decay: float = 0.999
    augment: bool = False
    loss: str = "squared"
    noise_levels: str = "tangent"
    noise: tuple[float, ...] = ()
    crop: int = 0
    precision: str = "float32"
    seed: int = 0
    log_every: int = 50
    checkpoint_every: int = 250
    validate_every: int = 2500

    def __post_init__(self) -> None:
        levels = self.noise if isinstance(self.noise, tuple | list | np.ndarray) else [self.noise]
        for level in levels:
            require_type("A level in train.noise", level, 0.1)
            require_positive("A level in train.noise", level, or_zero=True)
        object.__setattr__(self, "noise", tuple(map(float, levels)) if any(levels) else ())
        if callable(self.augment):
            raise BpdiffError("train.augment is a function, and takes True or False. Pass yours as transform=.")
        if isinstance(self.augment, int) and self.augment in (0, 1):
            object.__setattr__(self, "augment", bool(self.augment))
        for name, value in vars(self).items():
            default = getattr(TrainSettings, name)
            require_type(f"train.{name}", value, default)
            object.__setattr__(self, name, type(default)(value))  # a file cannot hold NumPy's numbers
        for name in ("num_steps", "batch_size", *REPORTING_FIELDS):
            require_integer(f"train.{name}", getattr(self, name))
        require_integer("train.seed", self.seed, 0)
        require_integer("train.crop", self.crop, 0)
        for name, choices in (
            ("optimizer", ("adam", "muon")),
            ("loss", ("squared", "root", "log")),
            ("noise_levels", tuple(TRAINING_LEVELS)),
            ("schedule", ("cosine", "staircase")),
            ("precision", ("float32", "bfloat16")),
        ):
            object.__setattr__(self, name, choice(f"train.{name}", getattr(self, name), choices))
        for name in ("learning_rate", "initial_learning_rate", "final_learning_rate", "latent_rate", "weight_decay"):
            require_positive(f"train.{name}", getattr(self, name), or_zero=name != "learning_rate")
        for name in ("warmup", "ema_decay"):
            if not 0 <= getattr(self, name) < 1:
                raise BpdiffError(f"train.{name} is {getattr(self, name)}. Give a number from 0 to below 1.")


# An optimiser of the user's own takes the place of these.
OPTIMIZER_FIELDS = (
    "weight_decay",
    "schedule",
    "learning_rate",
    "initial_learning_rate",
    "final_learning_rate",
    "warmup",
)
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

    def record(self) -> dict[str, Any]:
        sections = {name: dataclasses.asdict(getattr(self, name)) for name in ("data", "model", "train")}
        return sections | {"data_path": self.data_path}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Run":
        model, train = Architecture(**record["model"]), TrainSettings(**record["train"])
        return cls(Recipe.from_dict(record["data"]), model, train, record["data_path"])
