"""The linear inverse scattering problem of InverseBench (Zheng et al., ICLR 2025), in PSNR.

    python -m benchmarks.inversebench --media test.npy --receivers 60 180 360

--media is your copy of its images, as one array (medium, 128, 128) from 0 to 1: bpdiff does not ship them. Without it,
the media are drawn from the family `cells`. The data come from the Born sum below, and not from bpdiff's solver.
InverseBench's own code also conjugates each source's field, which is nearly a source on the opposite side.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np

import bpdiff
from benchmarks.rig_cases import acquisition_of
from benchmarks.shipped import row
from bpdiff.io.readers.media_files import read_media
from bpdiff.methods.prior.drawing import Estimator
from tests.oracles.rig import Rig, line_source

N, PIXEL, RADIUS, SOURCES, NOISE = 128, 0.18 / 128, 1.6, 20, 1e-4
WAVELENGTH = 6 * PIXEL
WEAK = 2e-4  # medium, data and noise are scaled by this, so that the wave equation is as linear as the benchmark's
SAMPLES = 4


def rig_of(receivers: int) -> Rig:
    return Rig(*(RADIUS * np.exp(1j * np.radians(np.linspace(0, 359, count))) for count in (SOURCES, receivers)))


def born_data(medium: np.ndarray, rig: Rig, rng: np.random.Generator) -> np.ndarray:
    """d²k² Σ f G_source G_receiver, and the noise."""
    axis, k = PIXEL * (np.arange(N) - (N - 1) / 2), 2 * np.pi / WAVELENGTH
    points = (axis + 1j * axis[:, None]).ravel()
    from_sources, to_receivers = (line_source(k, abs(z[:, None] - points)) for z in (rig.sources, rig.receivers))
    data = (k * PIXEL) ** 2 * (to_receivers * medium.ravel()) @ from_sources.T
    return (data + NOISE * rng.standard_normal((*data.shape, 2)) @ [1, 1j] / np.sqrt(2))[None]


def psnr(estimate: np.ndarray, medium: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((estimate.clip(0, 1) - medium) ** 2)))


def acquisition(rig: Rig) -> bpdiff.Acquisition:
    return acquisition_of(rig, grid_size=N, width=(N - 1) * PIXEL, frequencies=[1 / WAVELENGTH])


def report(model: bpdiff.Model, media: np.ndarray, receivers: int, way: str, flags: argparse.Namespace) -> None:
    """`way` names a sampler, or is "estimate" for `Model.estimate`."""
    rig, scores, seconds = rig_of(receivers), [], []
    sampler = Estimator() if way == "estimate" else way  # as `estimate` runs it, but with each run kept
    options = {"sampler": sampler, "noise": None if flags.unknown_noise else WEAK * NOISE, "blur": 0}
    for index, medium in enumerate(media):
        data, start = born_data(medium, rig, np.random.default_rng([flags.seed, index])), time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = model.sample(WEAK * data, SAMPLES, flags.seed, acquisition=acquisition(rig), **options)
        seconds.append(time.perf_counter() - start)
        samples = posterior.samples / WEAK
        covered, single = bpdiff.metrics.coverage(samples, medium), np.mean([psnr(one, medium) for one in samples])
        scores.append((psnr(samples.mean(0), medium), single, 100 * covered, posterior.chi_square.mean(), bool(caught)))
    of_mean, single, covered, chi_square, warned = np.transpose(scores)
    each = f"{of_mean.mean():.1f} ({', '.join(f'{score:.1f}' for score in of_mean[:5])})"
    figures = f"{single.mean():.1f}", f"{covered.mean():.0f}", f"{chi_square.mean():.2f}", int(warned.sum())
    row(receivers, way, each, *figures, f"{np.mean(seconds):.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--media", type=Path)
    parser.add_argument("--num_media", type=int, help="default: all that are given, or three of the family")
    parser.add_argument("--receivers", type=int, nargs="+", default=[60, 180])
    parser.add_argument("--model", default="cells_prior")
    parser.add_argument("--samplers", nargs="+", default=["guided_langevin", "estimate"])
    parser.add_argument("--unknown_noise", action="store_true", help="do not tell the model the noise")
    parser.add_argument("--seed", type=int, default=53)
    flags = parser.parse_args()
    if flags.media:
        media = read_media(flags.media, N).reshape(-1, N, N)[: flags.num_media]
        if media.min() < 0 or media.max() > 1:
            parser.error(f"The media range from {media.min():g} to {media.max():g}. Scale them to 0 to 1.")
    else:
        media = bpdiff.random_media("cells", flags.num_media or 3, grid_size=N, seed=flags.seed)
        media /= media.max((1, 2), keepdims=True)
    model = bpdiff.load_model(flags.model)
    row("receivers", "sampler", "the mean (dB)", "one run (dB)", "pixels covered (%)", "χ²", "warned", "seconds")
    for receivers in flags.receivers:
        for sampler in flags.samplers:
            report(model, media, receivers, sampler, flags)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


if __name__ == "__main__":
    main()
