"""The random families by name. Each medium has its own generator, so it never depends on the others."""

import numpy as np
from jaxtyping import Float

from bpdiff.errors import require_choice, require_integer
from bpdiff.media.mixture import mixture
from bpdiff.media.shapes import squares, triangles
from bpdiff.media.shepp_logan import shepp_logan

SPLITS = ("train", "validation", "test")

# A mixture takes its members in turn.
FAMILIES = {
    "squares": (squares,),
    "triangles": (triangles,),
    "shepp_logan": (shepp_logan,),
    "mixed": (shepp_logan, triangles, squares),
    "general": (mixture,),
}
# Those whose shapes look alike under the eight symmetries of the square.
SYMMETRIC_FAMILIES = ("squares", "triangles")


def family_medium(family: str, grid_size: int, seed: int, split: str, index: int) -> Float[np.ndarray, "y x"]:
    stream = (*SPLITS, "fresh").index(split)
    members = FAMILIES[family]
    return members[index % len(members)](np.random.default_rng([seed, stream, index]), grid_size).astype(np.float32)


def random_media(family: str, count: int, *, grid_size: int = 80, seed: int = 0) -> Float[np.ndarray, "count y x"]:
    """Media of the family "squares", "triangles", "shepp_logan", "mixed" or "general". No data set holds them."""
    require_choice("family", family, FAMILIES)
    require_integer("count", count)
    require_integer("grid_size", grid_size, 8, 4096)
    require_integer("seed", seed, 0)
    return np.stack([family_medium(family, grid_size, seed, "fresh", index) for index in range(count)])
