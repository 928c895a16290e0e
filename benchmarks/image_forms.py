"""Whether a prior learns as well from images that are offset, rescaled or oblong as from the plain ones.

    python -m benchmarks.image_forms

Each prior is small, and trains on the same nuclei in another form. All then sample the same new media.
"""

import argparse
import warnings

import numpy as np
from flax import nnx

import bpdiff
from benchmarks.shipped import row
from bpdiff import metrics, nn

TEST_SEED = 98
SIDE, IMAGES, SAMPLES = 40, 200, 4
RIG = bpdiff.Acquisition(grid_size=SIDE, frequencies=(2, 4), sources=8, receivers=24)
FORMS = {
    "plain": lambda images: images,
    "a grey floor": lambda images: 0.2 + 0.8 * images,
    "from −1 to 1": lambda images: 2 * images - 1,
    "speeds in m/s": lambda images: 1480 + 60 * images,
    "oblong": lambda images: images[:, 5:-6],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=TEST_SEED)
    parser.add_argument("--num_media", type=int, default=8)
    parser.add_argument("--num_steps", type=int, default=800)
    flags = parser.parse_args()
    drawn = bpdiff.random_media("cells", IMAGES + flags.num_media, grid_size=SIDE, seed=flags.seed)
    drawn /= drawn.max((1, 2), keepdims=True)
    images, media = drawn[:IMAGES], 0.1 * drawn[IMAGES:]
    data = bpdiff.add_noise(bpdiff.simulate(media, RIG), 0.05, seed=flags.seed)
    row("images", "error of the mean (%)")
    for name, form in FORMS.items():
        method = bpdiff.DiffusionPrior(nn.UNet(1, width=16, depth=1, rngs=nnx.Rngs(0)))
        prior = bpdiff.train(method, media=form(images), num_steps=flags.num_steps, show_progress=False)
        with warnings.catch_warnings(action="ignore"):
            posterior = prior.sample(data, SAMPLES, acquisition=RIG)
        row(name, f"{100 * np.mean(metrics.rrmse(posterior.mean, media)):.1f}")


if __name__ == "__main__":
    main()
