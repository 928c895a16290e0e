"""The edge between ml-collections config files and the typed `Run`."""

import ast
import dataclasses
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from bpdiff.errors import BpdiffError, require_choice
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.methods.architecture import OPTION_TABLES, OWN, Architecture
from bpdiff.physics.acquisition import Acquisition
from bpdiff.training.settings import Run, TrainSettings
from bpdiff.training.variants import RECIPE_FIELDS, default_config, flatten, resolved

_PACKAGE = Path(__file__).parents[1]
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def load_run(config: str, overrides: Mapping[str, Any] | None = None) -> Run:
    """`config` is a file or a shipped config's name, with variants after a colon. Overrides go by dotted field."""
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
    return to_run(loaded, overrides)


def to_run(config: ConfigDict, overrides: Mapping[str, Any] | None = None) -> Run:
    defaults, given = flatten(default_config().to_dict()), flatten(config.to_dict())
    del defaults[RECIPE_FIELDS]
    unchanged = {name for name, text in given.pop(RECIPE_FIELDS, ()) if repr(given.get(name)) == text}
    values, own = dict(defaults), {}
    for name, value in (given | dict(overrides or {})).items():
        require_choice("config field", name, defaults)
        if name in ("model.latent", "model.network", "model.objective") and callable(value):
            own[name.removeprefix("model.")], value = value, OWN
        values[name] = _typed(name, value, defaults[name])
    return dataclasses.replace(_from_fields(values, unchanged - set(overrides or {})), own_modules=own)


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


def _typed(name: str, value: Any, default: Any) -> Any:
    """`value`, which may be text from the command line, as the type of the field's default."""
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


def _from_fields(values: dict[str, Any], by_recipe: set[str]) -> Run:
    def section(fields: dict[str, Any], prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): value for name, value in fields.items() if name.startswith(prefix)}

    data = section(values, "data.")
    for name in ("path", "media"):
        data[name] = data[name] and str(Path(data[name]).expanduser().resolve())
    path = data.pop("path")
    if data["media"] and data["family"] != "mri":
        data["family"] = "files"
    recipe = Recipe(Acquisition(**section(values, "acquisition.")), **data)
    chosen = resolved(values, recipe.acquisition, by_recipe)
    for table in (f"model.{name}" for name in OPTION_TABLES):
        by_recipe |= {f"{table}.{option}" for option in chosen[table].keys() - values[table].keys()}
    return Run(
        recipe,
        Architecture(**section(chosen, "model.")),
        TrainSettings(**section(chosen, "train.")),
        path,
        fast_start=values["model.fast_start"],
        by_recipe=frozenset(by_recipe),
    )
