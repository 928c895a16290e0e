"""The choices of a config, such as those of the recipes `fast` and `quick`, that depend on its other fields."""

from collections.abc import Collection

from bpdiff.media.families import SYMMETRIC_FAMILIES
from bpdiff.methods.architecture import OPTION_TABLES, OWN, PARTS, Architecture
from bpdiff.physics.acquisition import Acquisition, is_paper_ring
from bpdiff.training.variants import AUTOMATIC, FAST_NETWORK, QUICK_NETWORK, Fields

_WINDOW = 24  # points a side: two of the largest triangles


def resolved(
    values: Fields, acquisition: Acquisition, initial: Architecture | None, overridden: Collection[str]
) -> Fields:
    """The dotted fields of a config, with every "auto" chosen and `model.fast_start` turned into options.

    A fast start from an `initial` model with the same parts takes that model's options, and its sizes in place of the
    recipe's, unless they were `overridden`. Options that the config states itself always win.
    """
    fields = dict(values)
    usual = ("equinet", "cnn") if is_paper_ring(acquisition) else ("fbp", "unet")
    _choose(fields, dict(zip(("model.latent", "model.network"), usual, strict=True)))
    # A user's own media may have an up and a down, so they are turned only where the user asks for it.
    is_from_files = bool(fields["data.media"] or fields["data.path"])
    _choose(fields, {"train.augment": fields["data.family"].lower() in SYMMETRIC_FAMILIES and not is_from_files})
    if fields.pop("model.fast_start"):
        if initial and all(getattr(initial, part) == fields[f"model.{part}"] for part in PARTS):
            sizes = {"model.width": initial.width, "model.depth": initial.depth}
            unstated = [name for name in sizes if fields[name] in (0, FAST_NETWORK[name], QUICK_NETWORK[name])]
            fields |= {name: sizes[name] for name in unstated if name not in overridden}
            tables = {table: getattr(initial, table) for table in OPTION_TABLES}
        else:
            tables = _fast_start(fields)
        fields |= {f"model.{table}": own | fields[f"model.{table}"] for table, own in tables.items()}
    options = fields["model.network_options"]
    # Only such a network gives on a window what it gives on the whole image.
    is_local = options.get("plain") and not options.get("coarser_grids")
    # A gate gives a network its behaviour at low noise, which any other network has to be taught.
    levels = "high" if options.get("gated") else "logarithmic"
    _choose(fields, {"train.crop": _WINDOW if is_local else 0, "train.noise_levels": levels})
    return fields


def _choose(fields: Fields, choices: Fields) -> None:
    fields |= {name: value for name, value in choices.items() if fields[name] == AUTOMATIC}


def _fast_start(fields: Fields) -> dict[str, Fields]:
    """The options with which each built-in part learns soonest."""
    latent, network, objective = (fields[f"model.{part}"] for part in PARTS)
    # A user's own network may have been built for the paper's one channel a frequency.
    start: Fields = {"init": "back_projection" if network == OWN else "filtered"} if latent == "equinet" else {}
    if start.get("init") == "filtered" and any(fields["train.noise"]):
        start["noise_channel"] = True
    options: Fields = {}
    settings: Fields = {"sharp": True} if objective == "adjoint_flow" else {}
    # The filtered back-projection has the size of the medium, and moves with it. Other latents start at any scale.
    is_filtered = (start | fields["model.latent_options"]).get("init") == "filtered"
    has_coarser_grids = network == "cnn" and not fields["train.crop"]
    if network in ("cnn", "uvit"):
        options = {"latent_norm": "none" if is_filtered else "image", "embedding_frequency": 4.0}
        if objective == "diffusion":
            views = {"random_turns": fields["train.augment"], "random_shifts": has_coarser_grids}
            settings = {"sharp": True, "weighted": False} | {
                name: True for name in views if views[name] and is_filtered
            }
            options["gated"] = True
    if network == "cnn":
        options |= {"plain": True} | ({"patches": True, "coarser_grids": 2} if has_coarser_grids else {})
    return {"latent_options": start, "network_options": options, "settings": settings}
