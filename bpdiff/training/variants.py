"""The fields of a config with the paper's values, and the named variants that change them."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from bpdiff.data.recipe import Recipe
from bpdiff.errors import BpdiffError, require_choice
from bpdiff.methods.architecture import VARIANTS, Architecture
from bpdiff.physics.acquisition import Acquisition, is_paper_ring
from bpdiff.training.settings import Run, TrainSettings

Fields = dict[str, Any]

_EPOCH = 21000 / 16  # steps
_REGRESSION_GAIN = (
    100.0  # a regression's data are not normalised, and this brings their back-projection to the size of η
)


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

# Not the paper's recipe: what gets its networks furthest on a processor. docs/training.md sets the two side by side.
FAST_RECIPE: Fields = {
    "model.fast_start": True,
    "train.optimizer": "muon",
    "train.schedule": "cosine",
    "train.learning_rate": 8e-3,
    "train.latent_rate": 0.3,
    "train.warmup": 0.05,
    "train.loss": "root",
    "train.noise_levels": "logarithmic",
    "train.batch_size": 4,
}
_FAST_SIZES = flatten(
    {
        "data": {"num_train": 8000, "num_test": 100},
        "train": {"num_steps": 24000, "ema_decay": 0.998, "checkpoint_every": 1000, "validate_every": 4000},
    }
)
_QUICK_SIZES = flatten(
    {
        "data": {"num_train": 600, "num_validation": 16, "num_test": 32},
        "train": {"num_steps": 2000, "ema_decay": 0.98, "checkpoint_every": 500, "validate_every": 1000},
    }
)
_FAST_NETWORK, QUICK_NETWORK = {"model.width": 32, "model.depth": 4}, {"model.width": 32, "model.depth": 2}
# `quick` alone takes EquiNet and the CNN on the paper's ring, and for any other acquisition a pair that suits it.
AUTOMATIC = "auto"
_QUICK_MODEL = {"model.latent": AUTOMATIC, "model.network": AUTOMATIC}
_MODELS = PAPER_MODELS | {name: flatten(variant.fields) for name, variant in VARIANTS.items()}


def resolved_model(fields: Fields, acquisition: Acquisition) -> Fields:
    """The arguments of `Architecture`, from the section `model` of a config. The user's own options win."""
    model = dict(fields)
    usual = ("equinet", "cnn") if is_paper_ring(acquisition) else ("fbp", "unet")
    model |= {part: name for part, name in zip(("latent", "network"), usual, strict=True) if model[part] == AUTOMATIC}
    if not model.pop("fast_start"):
        return model
    if model["latent"] == "equinet":
        gain = _REGRESSION_GAIN if model["objective"] == "regression" else 1.0
        model["latent_options"] = {"init": "back_projection", "gain": gain} | model["latent_options"]
    if model["network"] == "cnn":
        model["network_options"] = {"latent_norm": "image", "embedding_frequency": 4.0} | model["network_options"]
    return model


def earlier_quick(run: Run, stored: Mapping[str, Any]) -> Run:
    """Up to format version 2, `quick` was another recipe. This is `run` with the one that the `stored` run began with.

    A field that the user has changed from today's `quick` is kept, so that a true mismatch is still refused.
    """
    usual = FAST_RECIPE | _QUICK_SIZES | QUICK_NETWORK | {"model.latent": "equinet", "model.network": "cnn"}
    if (stored["model"]["latent"], stored["model"]["network"]) != ("fbp", "unet"):
        del usual["model.latent"], usual["model.network"]

    def restored(section: str, defaults: Any) -> Fields:
        begun, now = dataclasses.asdict(defaults) | stored[section], dataclasses.asdict(getattr(run, section))
        return {name: begun[name] for name, value in now.items() if usual.get(f"{section}.{name}", ...) == value}

    model = dataclasses.replace(run.model, **restored("model", Architecture()), latent_options={}, network_options={})
    return dataclasses.replace(
        run, model=model, train=dataclasses.replace(run.train, **restored("train", TrainSettings()))
    )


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
    config.model = ConfigDict(dataclasses.asdict(Architecture()) | {"fast_start": False}, type_safe=False)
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
        4
    """
    names, own = [name.strip() for name in variants.split(",") if name.strip()], own or {}
    for name in names:
        require_choice("variant", name, dict.fromkeys(["quick", "fast", *_MODELS, *own]))
    models = [name for name in names if name in _MODELS]
    if len(models) > 1:
        raise BpdiffError(f"The variants name {len(models)} models: {', '.join(models)}. Choose one.")
    changes = dict(fields or {}) | (_MODELS[models[0]] if models else {})
    ours = VARIANTS.get(models[0]) if models else None
    if "fast" in names and ours:
        raise BpdiffError(
            f"The variant fast is for the paper's models, and {models[0]} has its own recipe. Leave it out."
        )
    if "quick" in names and not ours:
        # A latent or network that the config's own fields name is kept.
        changes = _QUICK_MODEL | changes | FAST_RECIPE | _QUICK_SIZES | QUICK_NETWORK
    elif "fast" in names:
        changes |= FAST_RECIPE | _FAST_SIZES | ({} if changes.get("model.objective") == "regression" else _FAST_NETWORK)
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
