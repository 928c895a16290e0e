"""The fields of a config with the paper's values, and the named variants that change them."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from bpdiff.data.recipe import Recipe
from bpdiff.errors import BpdiffError, require_choice
from bpdiff.methods.architecture import VARIANTS, Architecture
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
# With one of the paper's models, `quick` keeps its latent and thins its network.
_THINNED = {"model.width": 32, "model.depth": 2}
_MODELS = PAPER_MODELS | {name: flatten(variant.fields) for name, variant in VARIANTS.items()}


def default_config() -> ConfigDict:
    def defaults(cls: type) -> Fields:
        parameters = inspect.signature(cls).parameters.values()
        return {field.name: field.default for field in parameters if field.default is not field.empty}

    config = ConfigDict(
        {
            "acquisition": defaults(Acquisition),
            "data": defaults(Recipe) | {"path": ""},
            "train": dataclasses.asdict(TrainSettings()),
        }
    )
    # Its types are checked later, so that a module can take the place of a name.
    config.model = ConfigDict(dataclasses.asdict(Architecture()), type_safe=False)
    return config


def make_config(
    variants: str = "", fields: Fields | None = None, own: Mapping[str, Fields] | None = None
) -> ConfigDict:
    """The paper's experiment with `fields` changed, and then the comma-separated `variants`.

    It is the body of a config file, and `train` takes what it returns.

    Args:
        variants: such as "b_equinet_cnn,quick".
        fields: by dotted name. "model.latent" and "model.network" take a name, a module of your own, or its class.
        own: variants of your own, or further fields for the common ones.

    Examples:
        >>> bpdiff.make_config("quick", {"data.family": "triangles"}).train.batch_size
        8
    """
    names, own = [name.strip() for name in variants.split(",") if name.strip()], own or {}
    for name in names:
        require_choice("variant", name, dict.fromkeys(["quick", *_MODELS, *own]))
    models = [name for name in names if name in _MODELS]
    if len(models) > 1:
        raise BpdiffError(f"The variants name {len(models)} models: {', '.join(models)}. Choose one.")
    changes = dict(fields or {}) | (_MODELS[models[0]] if models else {})
    ours = VARIANTS.get(models[0]) if models else None
    if "quick" in names and not ours:
        changes |= _QUICK | (_THINNED if models else _QUICK_MODEL)
    for name in names:
        changes |= own.get(name, {})
    if "quick" in names and ours:
        changes |= flatten(ours.quick)
    config = default_config().lock()
    for name, value in changes.items():
        require_choice("config field", name, flatten(config.to_dict()))
        section, field = name.split(".")
        config[section][field] = value
    return config
