"""The authors' published weights, as a model."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files
from bpdiff.errors import BpdiffError, choice, require_finite
from bpdiff.io import orbax_trees
from bpdiff.io.readers.arrays import open_arrays
from bpdiff.io.readers.formats import open_measurements
from bpdiff.media.blur import blur
from bpdiff.media.families import FAMILIES, PAPER_FAMILIES, family_medium
from bpdiff.methods.architecture import Architecture
from bpdiff.methods.statistics import Statistics
from bpdiff.metrics.pointwise import rrmse
from bpdiff.models.model import Model
from bpdiff.models.model_file import assemble_model
from bpdiff.models.sampling import SamplingOptions
from bpdiff.nn.b_equinet import STACKS, STAGES
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.forward import simulate

Arrays = dict[str, np.ndarray]

# Their name, and bpdiff's under "network/".
_RENAMES = (
    (r"InterpConvMerge_0/LayerNorm_0", "latent_norm"),
    (r"InterpConvMerge_0/Conv_(\d+)", r"latent_convs/\1"),
    (r"FourierEmbedding_0/Dense_0", "embedding/hidden"),
    (r"FourierEmbedding_0/Dense_1", "embedding/output"),
    (r"conv_in", "stem"),
    (r"conv(\d+)/GroupNorm_0", r"blocks/\1/norm_in"),
    (r"conv(\d+)/conv_squeeze", r"blocks/\1/conv_in"),
    (r"conv(\d+)/GroupNorm_1", r"blocks/\1/norm_middle"),
    (r"conv(\d+)/AdaptiveScale_0/Dense_0", r"blocks/\1/film"),
    (r"conv(\d+)/conv_expand", r"blocks/\1/conv_out"),
    (r"conv(\d+)/CombineResidualWithSkip_0/Dense_0", r"blocks/\1/skip"),
    (r"conv_out|final_conv", "head"),
    (r"convs_(\d+)", r"convs/\1"),
)
_EQUINET_STACKS = {
    "pre": ("pre1", "pre2", "pre3", "pre4"),
    "post": ("post1", "post2", "post3", "post4"),
    "left": ("cos_kernel1", "sin_kernel1", "cos_kernel3", "sin_kernel4"),
    "right": ("cos_kernel2", "sin_kernel2", "sin_kernel3", "cos_kernel4"),
}
_STATISTICS = ("eta_mean", "eta_std", "scatter_mean", "scatter_std")
# The mean of so many media errs by 1% of their deviation at each pixel, and that error goes into every sample.
_DRAWN, _SOLVED = 10000, 64
_RECOGNISED = 0.2  # RRMSE: the published weights have a few percent on their own family, and over 30% on the others


def import_published(
    source: Path,
    statistics: Path | None = None,
    data: Path | None = None,
    frequencies: list[float] | None = None,
    family: str | None = None,
) -> Model:
    """`source` is an .npz of weights by their Flax path, or an Orbax checkpoint, or a folder that holds some."""
    if family:
        family = choice("family", family, (*FAMILIES, "mri"))
    theirs = _read_weights(source)
    try:
        architecture, weights, n, count = translate(theirs)
    except (KeyError, ValueError) as error:
        raise BpdiffError(
            f"{source} is not a whole EquiNet or B-EquiNet, deterministic or with the CNN (missing or misshapen: "
            f"{error}). Only those can be imported; train the others with `bpdiff train`."
        ) from None
    usual = [2.5, 5.0, 10.0] if n == 80 and family != "mri" else [n / 20, n / 10, n / 5]
    if len(frequencies or usual) != count:
        raise BpdiffError(f"{source} has layers for {count} frequencies. Name that many with --frequencies.")
    acquisition = Acquisition(grid_size=n, frequencies=frequencies or usual)
    if architecture.objective == "regression":
        normalisation = Statistics.identity(n)
    elif statistics:
        normalisation = _read_statistics(statistics, n, count)
    elif data:
        known = open_measurements(data, "train", acquisition).recorded_by(acquisition)
        normalisation = Statistics.measure(
            (known.data(chunk), blur(known.media(chunk), architecture.blur)) for chunk in known.chunks()
        )
    elif family in FAMILIES:
        normalisation = family_statistics(family, acquisition, architecture.blur)
    else:
        raise BpdiffError(
            f"{source} is a diffusion model, and its weights hold no statistics. To estimate them, name the --family "
            f"of its training media ({', '.join(PAPER_FAMILIES)}), or give --data PATH with media like those. Or pass "
            "--statistics FILE."
        )
    model = assemble_model(acquisition, architecture, normalisation, weights, {"imported_from": source.name})
    return dataclasses.replace(model, origin=model.origin | {"family": family or recognised_family(model)})


def family_statistics(family: str, acquisition: Acquisition, pixels: float) -> Statistics:
    """Estimated from media that are drawn here. Only a few of them are solved for, since that is the costly part.

    The data's deviation is that of a mean energy, which follows a medium's own energy closely. So the solved media are
    those at evenly spaced ranks of the energy among all.
    """
    media = np.stack([family_medium(family, acquisition.grid_size, 0, "train", index) for index in range(_DRAWN)])
    by_energy = np.argsort(np.sum(media**2, axis=(1, 2)))
    typical = media[by_energy[(2 * np.arange(_SOLVED) + 1) * _DRAWN // (2 * _SOLVED)]]
    of_data = Statistics.measure([(simulate(typical, acquisition), typical)])
    blurred = blur(media, pixels)
    mean, deviation = blurred.mean(0, dtype=float), np.sqrt(blurred.var(0, dtype=float).mean())
    return dataclasses.replace(of_data, eta_mean=mean.astype(np.float32), eta_std=np.asarray(deviation, np.float32))


def recognised_family(model: Model) -> str | None:
    """The one of the paper's families whose media the model reconstructs, or None if it does so for none or several."""
    n = model.acquisition.grid_size
    media = np.stack([family_medium(name, n, 0, "fresh", 0) for name in PAPER_FAMILIES])
    conditions = model.method.prepare(simulate(media, model.acquisition), model.acquisition)
    # One step gives the network's best guess, which is enough to tell.
    sampling = SamplingOptions(1, num_steps=1).resolved(model)
    guesses = model.method.samples_given(conditions, sampling)
    errors = rrmse(guesses, blur(media, model.blur))
    known = [name for name, error in zip(PAPER_FAMILIES, errors, strict=True) if error < _RECOGNISED]
    return known[0] if len(known) == 1 else None


def translate(theirs: Arrays) -> tuple[Architecture, Arrays, int, int]:
    """The architecture, its weights under bpdiff's names, the grid size and the number of frequencies."""
    renamed = {}
    for name, values in theirs.items():
        layer, _, leaf = name.rpartition("/")
        for pattern, replacement in _RENAMES:
            if match := re.fullmatch(pattern, layer):
                renamed[f"network/{match.expand(replacement)}/{leaf}"] = values
    layers = sorted({name.split("/")[0] for name in theirs if re.match(r"fstar(s_|_layer)\d+/", name)})
    if not layers:
        raise KeyError("the back-scattering layers")
    butterfly = f"{layers[0]}/V/vr1" in theirs
    for index, layer in enumerate(layers):
        prefix = f"latent/layers/{index}"
        if butterfly:
            for stage, _, _ in STAGES:
                stacks = [theirs[f"{layer}/{stage}/{stage[0].lower()}{stack}"] for stack in STACKS]
                renamed[f"{prefix}/stages/{stage}"] = np.stack(stacks)
        else:
            for name, parts in _EQUINET_STACKS.items():
                renamed[f"{prefix}/{name}"] = np.stack([theirs[f"{layer}/{part}"].squeeze() for part in parts])
    latent = "b_equinet" if butterfly else "equinet"
    n = int(np.prod(theirs[f"{layers[0]}/V/vr1"].shape[:2])) if butterfly else theirs[f"{layers[0]}/pre1"].size
    if "final_conv/kernel" in theirs:
        depth = sum(name.startswith("convs_") for name in theirs) // 2
        return Architecture(latent, f"{latent}_head", "regression", depth=depth), renamed, n, len(layers)
    depth = sum(name.endswith("conv_squeeze/kernel") for name in theirs)
    return Architecture(latent, width=len(theirs["conv_in/bias"]), depth=depth), renamed, n, len(layers)


def _read_arrays(path: Path) -> Arrays:
    arrays = open_arrays(path)
    if arrays is None:
        raise BpdiffError(f"{path} is not a file of arrays. Give an .npz file.")
    return {name: arrays.load(name) for name in arrays.shapes}


def _read_weights(source: Path) -> Arrays:
    files.require_exists(source)
    if source.is_file():
        return _read_arrays(source)
    found = [path.parent for path in source.rglob("_METADATA")]
    if not found:
        raise BpdiffError(f"{source} holds no Orbax checkpoint. Give the folder that contains `checkpoints`.")
    latest = max(found, key=lambda path: [int(part) for part in path.relative_to(source).parts if part.isdigit()])
    with files.reading(latest):
        tree = orbax_trees.restore(latest)
        weights = tree["ema_state"]["ema"] if tree.get("ema_state") else tree["params"]
    return _flatten(weights.get("params", weights))


def _flatten(tree: dict[str, Any], prefix: str = "") -> Arrays:
    flat: Arrays = {}
    for name, item in tree.items():
        flat |= _flatten(item, f"{prefix}{name}/") if isinstance(item, dict) else {prefix + name: np.asarray(item)}
    return flat


def _read_statistics(path: Path, n: int, count: int) -> Statistics:
    arrays = _read_arrays(path)
    for name, shape in zip(_STATISTICS, ((n, n), (), (count,), (count,)), strict=True):
        if name not in arrays or arrays[name].shape != shape or (name.endswith("std") and np.any(arrays[name] <= 0)):
            raise BpdiffError(f"{path} lacks a valid {name} of shape {shape}. Give this model's statistics file.")
        require_finite(f"{name} in {path}", arrays[name])
    return Statistics(*(arrays[name].astype(np.float32) for name in _STATISTICS))
