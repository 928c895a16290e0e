"""Random scenes whose exact fields are known."""

import numpy as np

from benchmarks.truth.discs import Disc

_REACH, _GAP = 0.47, 0.02  # from the centre, and between discs


def disc_scene(rng: np.random.Generator) -> list[Disc]:
    """Three to six discs in the unit square, of radius 0.04 to 0.15 and η from 0.1 to 0.6. A third have a core."""
    scene: list[Disc] = []
    count = rng.integers(3, 7)
    while len(scene) < count:
        radius = rng.uniform(0.04, 0.15)
        centre = (_REACH - radius) * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        radii = (radius / 2, radius) if rng.random() < 1 / 3 else (radius,)
        if all(abs(centre - disc.centre) > radius + disc.radii[-1] + _GAP for disc in scene):
            scene.append(Disc(centre, radii, tuple(rng.uniform(0.1, 0.6, len(radii)))))
    return scene
