"""The warning that data hold more noise than a network has ever seen, so that its samples spread too little."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from bpdiff.io.datasets.recipe import OWN_MEDIA
from bpdiff.nn.interfaces import authors_layout, noise_level, shows_noise
from bpdiff.physics.acquisition import Acquisition

# The excess of noise, as a share of the training data's deviation, that is taken to be lost in a network's own error.
_TOLERATED = 0.05


def levels_of_noise(normalised: np.ndarray, acquisition: Acquisition) -> Float[np.ndarray, " batch"]:
    """Read at the lowest frequency, or 0 unless the acquisition is a ring with modes to spare there."""
    lowest = int(np.argmin(acquisition.frequencies))
    if not shows_noise(acquisition, lowest):
        return np.zeros(len(normalised))
    return np.asarray(noise_level(authors_layout(normalised[:, lowest, None])))  # type: ignore[arg-type]


def most_noise_seen(origin: Mapping[str, Any]) -> float | None:
    """The highest level in a model's training or calibration. A user's own data or transform may have held any."""
    if "most_noise" in origin or "run" not in origin:
        return origin.get("most_noise")
    run = origin["run"]
    is_known = run["data"]["family"] != OWN_MEDIA and not (run["data_path"] or "transform" in run["own_functions"])
    return max(run["train"].get("noise") or [0.0]) if is_known else None


def unseen_noise(level: float, most: float | None) -> tuple[str, ...]:
    """The warning, if the `level` is beyond the `most` that the model has seen."""
    if most is None or level <= most + _TOLERATED:
        return ()
    return (
        f"These data hold more noise than the {most:.0%} that the model has seen, so its error bars are too narrow. "
        "Use the shipped model 'general', or train with a higher train.noise.",
    )
