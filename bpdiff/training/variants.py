"""The fields of a config with the paper's values, and the named variants that change them."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from bpdiff.data.recipe import Recipe
from bpdiff.errors import BpdiffError, require_choice
from bpdiff.nets.architecture import Architecture
from bpdiff.physics.acquisition import Acquisition
from bpdiff.training.settings import TrainSettings

Fields = dict[str, Any]

_EPOCH = 21000 / 16  # steps


def _diffusion(latent: str, network: str) -> Fields:
    rate = 5e-4 if network == "uvit" else 1e-3
    return {"model.latent": latent, "model.network": network, "train.learning_rate": rate}


def _deterministic(latent: str, epochs: int, **train: Any) -> Fields:
    model = {"latent": latent, "network": f"{latent}_head", "objective": "regression"}
    return flatten({"model": model, "train": {"num_steps": int(epochs * _EPOCH), "ema_decay": 0.0, **train}})


def flatten(sections: Mapping[str, Any]) -> Fields:
    fields: Fields = {}
    for name, value in sections.items():
        fields |= {f"{name}.{key}": item for key, item in value.items()} if isinstance(value, dict) else {name: value}
    return fields


_EQUINET_RECIPE = {"learning_rate": 5e-3, "final_learning_rate": 1e-7, "warmup": 2000.5 / int(35 * _EPOCH)}

PAPER_MODELS: dict[str, Fields] = {
    **{
        f"{latent}_cnn": _diffusion(latent, "cnn")
        for latent in ("equinet", "b_equinet", "widebnet", "switchnet", "analytical", "none")
    },
    **{f"{latent}_uvit": _diffusion(latent, "uvit") for latent in ("equinet", "none")},
    **{latent: _deterministic(latent, 35, **_EQUINET_RECIPE) for latent in ("equinet", "b_equinet")},
    **{latent: _deterministic(latent, 150, schedule="staircase") for latent in ("widebnet", "switchnet")},
}

_QUICK = flatten(
    {
        "data": {"num_train": 600, "num_validation": 16, "num_test": 32},
        "train": {
            "num_steps": 1000,
            "batch_size": 8,
            "schedule": "cosine",
            "ema_decay": 0.98,
            "checkpoint_every": 200,
            "validate_every": 500,
        },
    }
)
_QUICK_MODEL = {"model.latent": "fbp", "model.network": "unet", "train.optimizer": "muon", "train.learning_rate": 8e-3}
# Ours. Its training pairs need no solve, and its validation data come from another stencil than its inversion's.
_GAUSS_NEWTON = flatten(
    {
        "data": {"num_train": 0, "num_validation": 24, "num_test": 100, "order": 6},
        "model": {"latent": "gauss_newton", "network": "unrolled"},
        "train": {
            "num_steps": 6000,
            "batch_size": 8,
            "optimizer": "muon",
            "learning_rate": 6e-3,
            "warmup": 0.02,
            "ema_decay": 0.99,
            "loss": "root",
            "noise_levels": "logarithmic",
            "checkpoint_every": 500,
            "validate_every": 2000,
        },
    }
)
_QUICK_GAUSS_NEWTON = {"data.num_train": 0, "data.num_validation": 8, "data.num_test": 8, "train.num_steps": 500}
# With one of the paper's models, `quick` keeps its latent and thins its network.
_THINNED = {"model.width": 32, "model.depth": 2}
_MODELS = PAPER_MODELS | {"gauss_newton": _GAUSS_NEWTON}


def default_config() -> ConfigDict:
    def defaults(cls: type) -> Fields:
        parameters = inspect.signature(cls).parameters.values()
        return {field.name: field.default for field in parameters if field.default is not field.empty}

    return ConfigDict(
        {
            "acquisition": defaults(Acquisition),
            "data": defaults(Recipe) | {"path": ""},
            "model": dataclasses.asdict(Architecture()),
            "train": dataclasses.asdict(TrainSettings()),
        }
    )


def make_config(
    variants: str = "", fields: Fields | None = None, own: Mapping[str, Fields] | None = None
) -> ConfigDict:
    """The paper's experiment with `fields` changed, and then the comma-separated `variants`.

    `own` adds variants of the caller's, or fields to the common ones. Fields go by dotted name.
    """
    names, own = [name.strip() for name in variants.split(",") if name.strip()], own or {}
    for name in names:
        require_choice("variant", name, dict.fromkeys(["quick", *_MODELS, *own]))
    models = [name for name in names if name in _MODELS]
    if len(models) > 1:
        raise BpdiffError(f"The variants name {len(models)} models: {', '.join(models)}. Choose one.")
    changes = dict(fields or {}) | (_MODELS[models[0]] if models else {})
    if "quick" in names and models != ["gauss_newton"]:
        changes |= _QUICK | (_THINNED if models else _QUICK_MODEL)
    for name in names:
        changes |= own.get(name, {})
    if "quick" in names and models == ["gauss_newton"]:
        changes |= _QUICK_GAUSS_NEWTON
    config = default_config().lock()
    for name, value in changes.items():
        require_choice("config field", name, flatten(config.to_dict()))
        section, field = name.split(".")
        config[section][field] = value
    return config
