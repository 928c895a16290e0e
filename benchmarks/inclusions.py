"""Whether `general`'s 90% intervals cover the contrast of a small inclusion inside a body.

    python -m benchmarks.inclusions

Each scene is a rod of 50 to 80 mm with a core of 12 to 24 mm, in a ring of 16 antennas at 2, 3 and 4 GHz. The data are
exact series, with 2 to 6% noise. The core is a sixth to a third of the shortest wavelength across, so the data fix
little more than its contrast times its area.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import scipy.ndimage

import bpdiff
from benchmarks.rig_cases import Case, acquisition_of, noisy, on_grid
from benchmarks.shipped import row
from bpdiff import metrics
from tests.oracles import discs
from tests.oracles.rig import Rig, circle

TEST_SEED = 96
RIG = Rig(circle(16, 0.2), circle(16, 0.2))
ACQUISITION = acquisition_of(RIG, frequencies=[2e9, 3e9, 4e9], wave_speed=3e8, width=0.15, grid_size=32)


class Scene(NamedTuple):
    case: Case
    core: np.ndarray  # the pixels that lie at least half in it
    body: np.ndarray  # all of the rod's, but for those of its edge
    contrast: float  # of the body


def random_scene(rng: np.random.Generator) -> Scene:
    """The core is stronger or weaker than its body, by 30 to 80% of the body's contrast."""
    radii, contrast = (rng.uniform(0.006, 0.012), rng.uniform(0.025, 0.04)), rng.uniform(0.2, 0.8)
    centre = 0.025 * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
    rod = discs.Disc(centre, radii, (contrast * (1 + rng.choice([-1, 1]) * rng.uniform(0.3, 0.8)), contrast))
    data = np.stack([discs.scattered([rod], RIG, 2 * np.pi * f / 3e8) for f in ACQUISITION.frequencies])
    case = Case(noisy(rng, data, rng.uniform(0.02, 0.06)), ACQUISITION, on_grid([rod], ACQUISITION).real)
    core, body = (on_grid([discs.Disc(centre, (radius,), (1,))], ACQUISITION).real >= 0.5 for radius in radii)
    return Scene(case, core, scipy.ndimage.binary_erosion(body), contrast)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="general")
    parser.add_argument("--seed", type=int, default=TEST_SEED)
    parser.add_argument("--num_media", type=int, default=100)
    flags = parser.parse_args()
    model, found = bpdiff.load_model(flags.model), {"core": [], "body": []}
    for index in range(flags.num_media):
        scene = random_scene(np.random.default_rng([flags.seed, index]))
        with warnings.catch_warnings(action="ignore"):
            posterior = model.sample(scene.case.data, acquisition=ACQUISITION, seed=index)
        for name, each in found.items():
            region = getattr(scene, name)
            (_, low, high), truth = posterior.mean_over(region), metrics.blur(scene.case.truth)[region].mean()
            each.append((low <= truth <= high, (high - low) / scene.contrast, posterior.trusted))
    row("the mean of the", "covered", "median width, over the body's contrast", "trusted")
    for name, each in found.items():
        covered, widths, trusted = np.transpose(each)
        row(name, f"{covered.sum():.0f} of {len(each)}", f"{np.median(widths):.1%}", int(trusted.sum()))


if __name__ == "__main__":
    main()
