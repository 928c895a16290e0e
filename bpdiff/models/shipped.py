"""Finding a model by its path or by the name of one that comes with the package."""

from pathlib import Path

from bpdiff.errors import BpdiffError

MODEL_FILE = "model.h5"
_OF_THE_PAPER = (
    "squares_equinet_cnn",
    "triangles_equinet_cnn",
    "shepp_logan_equinet_cnn",
    "triangles_b_equinet_cnn",
    "triangles_equinet",
)
SHIPPED = (*_OF_THE_PAPER, "squares", "triangles", "shepp_logan", "general", "mixed", "cells_prior")


def find_model(path: Path) -> Path:
    """The file. A user's own model of the same name wins, and any other folder of that name does not."""
    own = path / MODEL_FILE if path.is_dir() else path
    if own.exists():
        return own
    if (name := str(path).lower()) in SHIPPED:
        return Path(__file__).with_name("weights") / f"{name}.h5"
    raise BpdiffError(
        f"There is no model at {own}. Check the path, let its training run on, or name a shipped one: "
        f"{', '.join(SHIPPED)}."
    )
