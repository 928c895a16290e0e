"""Flags that several commands share."""

import argparse
import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bpdiff.errors import BpdiffError
from bpdiff.models.shipped import SHIPPED

if TYPE_CHECKING:
    import numpy as np

    from bpdiff.inverse.request import Request
    from bpdiff.io.measurements import Measurements
    from bpdiff.io.readers.imaging import Imaging
    from bpdiff.models.model import Model
    from bpdiff.physics.acquisition import Acquisition

PICTURES = 4  # media that get a picture

_OF_SINOGRAM = {
    "wavelength": "in the vacuum",
    "pixel_size": "in the object's space, and the same unit",
    "refractive_index": "of the medium around the object",
    "focus": "the imaged plane's distance beyond the axis (default 0)",
    "length_unit": "the name of that unit, such as um",
}


def path(text: str) -> Path:
    return Path(text).expanduser()


def numbers(text: str) -> list[float]:
    return [float(word) for word in text.split(",")]


def say_device() -> None:
    """Prints the devices of a command that uses JAX, which this starts."""
    from bpdiff import devices

    print(f"device: {devices.jax_devices()}", flush=True)


def say_device_of(solver: str) -> None:
    """Prints the devices of a command that only solves. JAX is started only if the solver may use it."""
    from bpdiff import devices

    in_jax = solver.lower() == "jax" or (solver.lower() == "auto" and devices.nvidia_gpu_count())
    print(f"device: {devices.jax_devices() if in_jax else devices.cpus()}", flush=True)


def split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Takes out each `--config.FIELD=VALUE` and `--config.FIELD VALUE`."""
    words, overrides, remaining = [], {}, iter(argv)
    for word in remaining:
        if not word.startswith("--config."):
            words.append(word)
            continue
        field, equals, value = word.removeprefix("--config.").partition("=")
        if not equals and (value := next(remaining, "--")).startswith("--"):
            raise BpdiffError(f"{word} has no value. Write {word}=VALUE.")
        overrides[field] = value
    return words, overrides


def add_config(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--config",
        required=required,
        help="a config file or a shipped config's name, with variants after a colon: configs/squares.py, "
        "triangles:quick, mri:n120,b_equinet_cnn. --config.train.num_steps=100 overrides a field",
    )


def add_data(parser: argparse.ArgumentParser, required: bool, extra_help: str = "") -> None:
    parser.add_argument(
        "--data",
        type=path,
        required=required,
        help="a data set, the output of `simulate`, the authors' folder, a .npy, .npz or .mat array, a long-form CSV, "
        "a Touchstone file, a sinogram, or an Institut Fresnel file" + extra_help,
    )
    add_imaging(parser)
    parser.add_argument("--split", default="test", help="of a data set: train, validation or test (default)")
    parser.add_argument("--num_media", type=int, help="use only the first so many")
    add_noise(parser)


def add_imaging(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--geometry", type=path, help="a TOML file with the rig of an array, CSV or Touchstone file")
    parser.add_argument("--width", type=float, help="of the square to image, in the data's unit (Fresnel: metres)")
    parser.add_argument("--grid_size", type=int, help="its points a side")
    parser.add_argument("--frequencies", type=numbers, help="those to keep, comma-separated (Fresnel: GHz)")
    for name, meaning in _OF_SINOGRAM.items():
        parser.add_argument(
            f"--{name}", type=str if name == "length_unit" else float, help=f"for a sinogram: {meaning}"
        )


def imaging(flags: argparse.Namespace) -> "Imaging":
    from bpdiff.io.readers.imaging import Imaging

    sinogram = {name: value for name in _OF_SINOGRAM if (value := getattr(flags, name)) is not None}
    return Imaging(flags.geometry, flags.width, flags.grid_size, flags.frequencies, sinogram=sinogram)


def measurements(
    flags: argparse.Namespace, model: "Model | None" = None, fresh: int = 1, for_solvers: bool = False
) -> "Measurements":
    """What `--data` and its flags name, with the reader's notes printed. Without data, `fresh` media of the model's."""
    from bpdiff.io.readers.formats import open_measurements
    from bpdiff.io.readers.imaging import Imaging

    if flags.data or model is None:
        known = functools.partial(background, flags) if getattr(flags, "background", None) else None
        chosen = dataclasses.replace(imaging(flags), background=known)
        found = open_measurements(flags.data, flags.split, model.acquisition if model else None, chosen)
        found.first(flags.num_media).require_readable()
    elif imaging(flags) != Imaging():
        raise BpdiffError(
            "--geometry, --width, --grid_size, --frequencies and those of a sinogram describe data, and none are "
            "given. Add --data."
        )
    else:
        from bpdiff.models.streaming import fresh_measurements

        found = fresh_measurements(
            model, fresh if flags.num_media is None else flags.num_media, flags.seed, for_solvers
        )
    for note in found.notes:
        print(note)
    return found.first(flags.num_media).with_noise(flags.noise, flags.seed)


def add_unknowns(parser: argparse.ArgumentParser) -> None:
    for flag, image in (("--absorption", "Im η"), ("--density", "the density, for sound,")):
        parser.add_argument(
            flag,
            type=choice,
            nargs="?",
            const=True,
            metavar="true|false",
            help=f"whether to estimate {image} too (default: where the data call for it)",
        )
    parser.add_argument(
        "--self_calibrate",
        type=choice,
        nargs="?",
        const=True,
        metavar="true|false|NAMES",
        help="whether to estimate the rig's errors, or exactly which: gains,antennas,radius,speed,centre "
        "(default: those that the data call for)",
    )
    parser.add_argument(
        "--background",
        type=path,
        help="a file with a known medium, which is the start. A reference scan may hold it too",
    )


def choice(text: str) -> bool | list[str] | None:
    words: dict[str, bool | None] = {"true": True, "false": False, "none": None}
    return words.get(text.lower(), [word.strip() for word in text.lower().split(",")])


def background(flags: argparse.Namespace, acquisition: "Acquisition") -> "np.ndarray":
    from bpdiff.io.readers.media_files import read_media
    from bpdiff.physics.acquisition import time_sign

    return read_media(
        flags.background, acquisition.grid_size, time_sign(acquisition), dimensions=acquisition.grid.dimensions
    )


def request(flags: argparse.Namespace, acquisition: "Acquisition") -> "Request":
    from bpdiff.inverse.request import Request

    known = background(flags, acquisition) if flags.background else None
    bounds = getattr(flags, "bounds", None)
    return Request.of(acquisition, flags.absorption, flags.self_calibrate, known, bounds, flags.density)


def add_noise(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--noise", type=float, default=0.0, help="add the paper's noise at this level: 0.1 is 10%%")
    parser.add_argument("--seed", type=int, default=0, help="of everything random (default 0)")


def add_sampling(parser: argparse.ArgumentParser, num_samples: int) -> None:
    parser.add_argument(
        "--model",
        type=path,
        help=f"a shipped model ({', '.join(SHIPPED)}), a work directory or a model.h5 (default: the latest nearby)",
    )
    parser.add_argument("--config", help="only for a model with modules of your own: the config that names them")
    parser.add_argument("--num_samples", type=int, default=num_samples, help="for each medium (default %(default)s)")
    parser.add_argument(
        "--sampler",
        help="multistep (default), leap, ancestral, or the paper's euler_maruyama. For a prior: guided_langevin "
        "(default), langevin, dps, daps, diffpir or split_gibbs",
    )
    parser.add_argument("--num_steps", type=int, help="noise levels a sample (default: the sampler's own)")


def add_blur(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--blur", type=float, help="of the samples, 0 to 1 pixels (default: the model's own)")


def add_output(parser: argparse.ArgumentParser, what: str, required: bool = False) -> None:
    default = "" if required else " (default: a new one under results/)"
    parser.add_argument("--output", type=path, required=required, help=what + default)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")


def output_folder(flags: argparse.Namespace, result: str, *beside: str) -> Path:
    """The folder for the file `result` and those `beside` it, which is held until the command ends."""
    from bpdiff.cli.output import held_folder

    return flags.held.enter_context(held_folder(flags, result, *beside))


def pictures_of(stem: str) -> list[str]:
    return [f"{stem}_{index}.png" for index in range(PICTURES)]


def stacks_of(stem: str) -> list[str]:
    return [f"{stem}_{index}.tif" for index in range(PICTURES)]


def model_path(flags: argparse.Namespace) -> Path:
    if flags.model:
        return flags.model
    trained = [*Path().glob("runs/*/model.h5"), *Path().glob("*/model.h5")]
    if not trained:
        name = "general" if flags.data else "squares"
        print(f"There is no trained model here or under runs/, so this uses the shipped model {name}.")
        return Path(name)
    latest = max(trained, key=lambda file: file.stat().st_mtime).parent
    print(f"Using the latest model, {latest}.")
    return latest


def open_model(flags: argparse.Namespace, source: Path) -> "Model":
    from bpdiff.models.model_file import read_model
    from bpdiff.models.shipped import find_model

    say_device()
    own = {}
    if flags.config:
        from bpdiff.training.config import load_run

        own = load_run(flags.config, flags.overrides).own_modules
    model = read_model(find_model(source), own)
    if flags.config and not model.architecture.own_parts:
        raise BpdiffError(f"{source} holds no modules of your own, so --config would change nothing. Leave it out.")
    print(f"method: {model.architecture.source}", flush=True)
    return model
