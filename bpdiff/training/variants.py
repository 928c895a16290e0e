"""The fields of a config with the paper's values, and the named variants that change them."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from bpdiff.errors import BpdiffError, choice, require_choice
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.methods.architecture import VARIANTS, Architecture
from bpdiff.physics.acquisition import Acquisition
from bpdiff.training.settings import TrainSettings

Fields = dict[str, Any]

AUTOMATIC = "auto"  # a field whose value follows from the others: see `fast_start.py`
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

# Not the paper's recipe: what gets its networks furthest on a CPU. docs/training.md sets the two side by side.
FAST_RECIPE: Fields = {
    "model.fast_start": True,
    "train.optimizer": "muon",
    "train.schedule": "cosine",
    "train.learning_rate": 4e-3,
    "train.latent_rate": 0.6,
    "train.weight_decay": 0.1,
    "train.warmup": 0.05,
    "train.loss": "root",
    "train.noise_levels": AUTOMATIC,
    "train.batch_size": 4,
}
# Half of the examples are clean, a quarter have up to 12% noise, and the rest up to 48%, which covers the paper's 40%.
WITH_NOISE: Fields = {"train.noise": (0.0, 0.0, 0.0, 0.12, 0.48)}
_FAST_SIZES = flatten(
    {
        "data": {"num_train": 2560, "num_validation": 32, "num_test": 32},
        "train": {"num_steps": 12000, "ema_decay": 0.998, "checkpoint_every": 1000, "validate_every": 2000},
    }
)
_QUICK_SIZES = flatten(
    {
        "data": {"num_train": 600, "num_validation": 16, "num_test": 32},
        "train": {"num_steps": 2000, "ema_decay": 0.98, "checkpoint_every": 500, "validate_every": 1000},
    }
)
FAST_NETWORK, QUICK_NETWORK = {"model.width": 32, "model.depth": 4}, {"model.width": 32, "model.depth": 2}
# `quick` alone takes EquiNet and the CNN on the paper's ring, and for any other acquisition a pair that suits it.
_QUICK_MODEL = {"model.latent": AUTOMATIC, "model.network": AUTOMATIC}
_MODELS = PAPER_MODELS | {"adjoint_flow": _diffusion("equinet", "cnn") | {"model.objective": "adjoint_flow"}}
_MODELS |= {name: variant.fields for name, variant in VARIANTS.items()}


def default_config() -> ConfigDict:
    def defaults(cls: type) -> Fields:
        parameters = inspect.signature(cls).parameters.values()
        return {field.name: field.default for field in parameters if field.default is not field.empty}

    config = ConfigDict(
        {
            "acquisition": {name: str(v) if isinstance(v, str) else v for name, v in defaults(Acquisition).items()},
            "data": defaults(Recipe) | {"path": ""},
        }
    )
    # Their types are checked later, so that a module can take the place of a name, and "auto" that of a number.
    config.train = ConfigDict(dataclasses.asdict(TrainSettings()), type_safe=False)
    config.model = ConfigDict(dataclasses.asdict(Architecture()) | {"fast_start": False}, type_safe=False)
    return config


def make_config(
    variants: str = "", fields: Fields | None = None, own: Mapping[str, Fields] | None = None
) -> ConfigDict:
    """The paper's experiment with `fields` changed, and then the comma-separated `variants`.

    It is the body of a config file, and `train` takes what it returns.

    Args:
        variants: such as "b_equinet_cnn,quick".
        fields: by dotted name. "model.latent" and "model.network" take a name, a module of your own, or its class,
            and "model.objective" a name or a subclass of `Method`.
        own: variants of your own, or further fields for the common ones. Those under a key such as "equinet_cnn,fast"
            need both. The variant equinet_cnn is in effect by default, and with adjoint_flow.

    Examples:
        >>> bpdiff.make_config("quick", {"data.family": "triangles"}).train.batch_size
        4
    """
    own = own or {}
    known = dict.fromkeys(["quick", "fast", *_MODELS, *(key for key in own if "," not in key)])
    names = [choice("variant", name.strip(), known) for name in variants.split(",") if name.strip()]
    models = [name for name in names if name in _MODELS]
    if len(models) > 1:
        raise BpdiffError(f"The variants name {len(models)} models: {', '.join(models)}. Choose one.")
    changes = dict(fields or {}) | (_MODELS[models[0]] if models else {})
    other_method = VARIANTS.get(models[0]) if models else None
    if "fast" in names and other_method:
        raise BpdiffError(
            f"The variant fast is for the paper's models, and {models[0]} has its own recipe. Leave it out."
        )
    if "quick" in names and not other_method:
        # A latent or network that the config's own fields name is kept.
        changes = _QUICK_MODEL | changes | FAST_RECIPE | _QUICK_SIZES | QUICK_NETWORK
    elif "fast" in names:
        changes |= FAST_RECIPE | _FAST_SIZES | ({} if changes.get("model.objective") == "regression" else FAST_NETWORK)
    in_effect = {*names, "equinet_cnn"} if models in ([], ["adjoint_flow"]) else set(names)
    for key in [*names, *(key for key in own if "," in key and set(key.split(",")) <= in_effect)]:
        changes |= own.get(key, {})
    if "quick" in names and other_method:
        changes |= other_method.quick
    config = default_config().lock()
    for name, value in changes.items():
        require_choice("config field", name, flatten(config.to_dict()))
        section, field = name.split(".")
        config[section][field] = value
    return config
