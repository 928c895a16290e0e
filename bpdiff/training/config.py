"""The edge between ml-collections config files and the typed `Run`."""

import ast
import functools
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from bpdiff.errors import BpdiffError, require_choice
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.methods.architecture import METHODS_OF_LATENTS, OWN, Architecture
from bpdiff.methods.method import Method
from bpdiff.physics.acquisition import Acquisition
from bpdiff.training.fast_start import resolved
from bpdiff.training.settings import Run, TrainSettings
from bpdiff.training.variants import AUTOMATIC, default_config, flatten

_PACKAGE = Path(__file__).parents[1]
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def load_run(config: str, overrides: Mapping[str, Any] | None = None, initial: Architecture | None = None) -> Run:
    """`to_run` of a file or of a shipped config's name, with variants after a colon."""
    path, variants = _locate(config)
    try:
        get_config = runpy.run_path(str(path))["get_config"]
        loaded = get_config(variants) if variants else get_config()
        loaded.to_dict()
    except BpdiffError:
        raise
    except Exception as error:
        raise BpdiffError(
            f"{path} does not work as a config ({type(error).__name__}: {error}). It must define "
            "get_config(variants='') and return a ConfigDict, as configs/squares.py does."
        ) from error
    return to_run(loaded, overrides, initial)


def to_run(config: ConfigDict, overrides: Mapping[str, Any] | None = None, initial: Architecture | None = None) -> Run:
    """The run that a config states. `overrides` go by dotted field, and `initial` is the model that it starts from."""
    overrides, values, own = overrides or {}, dict(_defaults()), {}
    for name, value in (flatten(config.to_dict()) | dict(overrides)).items():
        if name in ("model.latent", "model.network", "model.objective") and callable(value):
            own[name.removeprefix("model.")], value = value, OWN
        values[name] = typed(name, value)
    data = section(values, "data")
    for name in ("path", "media"):
        data[name] = data[name] and str(Path(data[name]).expanduser().resolve())
    if data["media"] and data["family"] != "mri":
        method = METHODS_OF_LATENTS.get(values["model.latent"], Method)
        data["family"] = "images" if method.takes_any_images else "files"
    path, acquisition = data.pop("path"), Acquisition(**section(values, "acquisition"))
    values = resolved(values, acquisition, initial, overrides)
    model, train = Architecture(**section(values, "model")), TrainSettings(**section(values, "train"))
    return Run(Recipe(acquisition, **data), model, train, path, own)


def section(fields: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Those of the dotted `fields` that belong to one section, by their short names."""
    return {field.removeprefix(f"{name}."): value for field, value in fields.items() if field.startswith(f"{name}.")}


def run_name(config: str) -> str:
    path, variants = _locate(config)
    return "-".join([path.stem, *filter(None, variants.split(","))])


def _locate(config: str) -> tuple[Path, str]:
    name, colon, variants = config.rpartition(":")
    if not colon or "/" in variants or "\\" in variants:
        name, variants = config, ""
    path = Path(name).expanduser()
    if path.is_file():
        return path, variants
    shipped = sorted(file.stem for file in _SHIPPED.glob("*.py"))
    if path.stem in shipped and str(path.parent) in (".", "configs"):
        return _SHIPPED / f"{path.stem}.py", variants
    raise BpdiffError(f"There is no config {name!r}. Give the path of a config file, or one of: {', '.join(shipped)}.")


@functools.cache
def _defaults() -> Mapping[str, Any]:
    return flatten(default_config().to_dict())


def typed(name: str, value: Any) -> Any:
    """`value`, which may be text from the command line, as the type of the field's default."""
    require_choice("config field", name, defaults := _defaults())
    default = defaults[name]
    if name in ("train.crop", "train.augment") and value == AUTOMATIC:
        return value
    if isinstance(value, str) and not isinstance(default, str):
        try:
            value = ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
        except (ValueError, SyntaxError):
            raise BpdiffError(f"{name} is {value!r}, which cannot be read. Give a value like {default!r}.") from None
    kind = type(default)
    if name in ("acquisition.wave_speed", "acquisition.attenuation") and isinstance(value, list | tuple):
        return value  # one a frequency
    if kind is tuple:
        return tuple(value) if isinstance(value, list | tuple) else (value,)
    if isinstance(value, Path) or (kind is float and type(value) is int):
        value = kind(value)
    if default is not None and type(value) is not kind:
        raise BpdiffError(f"{name} is {value!r}, which is of the wrong type. Give a value like {default!r}.")
    return value
