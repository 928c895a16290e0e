"""The random families by name. Each medium has its own generator, so it never depends on the others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bpdiff.errors import BpdiffError, choice, require_integer
from bpdiff.media.cells import cells
from bpdiff.media.continuous import band_limited, continuous, fine_medium, fine_textured, pixel_means, textured
from bpdiff.media.mixture import mixture
from bpdiff.media.shapes import crowded_triangles, heaped_triangles, other_triangles, squares, triangles
from bpdiff.media.shepp_logan import shepp_logan
from bpdiff.resources import require_memory

SPLITS = ("train", "validation", "test")

# A mixture takes its members in turn.
FAMILIES = {
    "squares": (squares,),
    "triangles": (triangles,),
    "crowded_triangles": (crowded_triangles, crowded_triangles, triangles),
    "heaped_triangles": (*3 * [heaped_triangles, triangles], heaped_triangles, other_triangles),
    "shepp_logan": (shepp_logan,),
    "mixed": (shepp_logan, triangles, squares),
    "general": (mixture,),
    "continuous": (continuous,),
    "textured": (continuous, continuous, continuous, textured),
    "cells": (cells,),
}
_FINE = {continuous: fine_medium, textured: fine_textured}  # the off-grid members, and their finely drawn forms
PAPER_FAMILIES = ("shepp_logan", "triangles", "squares")
# The families whose shapes look alike under the eight symmetries of the square.
SYMMETRIC_FAMILIES = ("squares", "triangles", "crowded_triangles", "heaped_triangles", "cells")
UPRIGHT_FAMILIES = ("shepp_logan", "mixed", "mri")  # and those that plainly do not


Family = Callable[[np.random.Generator, int], ArrayLike]


class Views(NamedTuple):
    """A medium as an image shows it, and the image that scatters as it does. They differ if it lies off the grid."""

    image: Float[np.ndarray, "y x"]
    scatterer: Float[np.ndarray, "y x"]

    @classmethod
    def on_grid(cls, medium: Float[np.ndarray, "y x"]) -> "Views":
        return cls(medium, medium)


def family_medium(family: str | Family, grid_size: int, seed: int, split: str, index: int) -> Float[np.ndarray, "y x"]:
    rng = _generator(seed, split, index)
    if callable(family):
        return _drawn_by(family, rng, grid_size)
    return _member(family, index)(rng, grid_size).astype(np.float32)


def family_views(family: str, grid_size: int, seed: int, split: str, index: int) -> Views:
    if (member := _member(family, index)) not in _FINE:
        return Views.on_grid(family_medium(family, grid_size, seed, split, index))
    fine = _FINE[member](_generator(seed, split, index), grid_size)
    return Views(pixel_means(fine), band_limited(fine))


def _member(family: str, index: int) -> Callable[[np.random.Generator, int], Float[np.ndarray, "y x"]]:
    return FAMILIES[family][index % len(FAMILIES[family])]


def _generator(seed: int, split: str, index: int) -> np.random.Generator:
    return np.random.default_rng([seed, (*SPLITS, "fresh").index(split), index])


def random_media(
    family: str | Family, count: int, *, grid_size: int = 80, seed: int = 0
) -> Float[np.ndarray, "count y x"]:
    """New media, from a random stream that no data set and no training run uses.

    Args:
        family: "squares", "triangles", "crowded_triangles", "heaped_triangles", "shepp_logan", "mixed", "general",
            "continuous", "textured" or "cells", or a function `(rng, grid_size) -> medium`.
        count: how many.
        grid_size: points a side.
        seed: of the media.

    Examples:
        >>> bpdiff.random_media("shepp_logan", 3, grid_size=32).shape
        (3, 32, 32)
    """
    if not callable(family):
        family = choice("family", family, FAMILIES)
    require_integer("count", count)
    require_integer("grid_size", grid_size, 8, 4096)
    require_integer("seed", seed, 0)
    # Each is held twice while they are stacked.
    require_memory(f"Drawing {count:,} media", 8.0 * count * grid_size**2, "Draw fewer at a time, with several seeds.")
    return np.stack([family_medium(family, grid_size, seed, "fresh", index) for index in range(count)])


def _drawn_by(family: Family, rng: np.random.Generator, n: int) -> Float[np.ndarray, "y x"]:
    """One medium from a user's function, checked. It is copied, in case the function reuses its array."""
    remedy = f"It is called as media(rng, grid_size), and must return one real medium of shape {(n, n)}."
    try:
        drawn = np.asarray(family(rng, n))
    except TypeError as error:
        raise BpdiffError(f"The function of the media failed ({error}). {remedy}") from error
    if drawn.shape != (n, n) or drawn.dtype.kind not in "biuf":
        raise BpdiffError(f"The function of the media gave {drawn.dtype} values of shape {drawn.shape}. {remedy}")
    return drawn.astype(np.float32)
