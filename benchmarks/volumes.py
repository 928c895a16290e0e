"""Three dimensions: the solver, inversions and samples on exact spheres, and ODTbrain's simulated cell.

    python -m benchmarks.volumes solver small antennas camera
    python -m benchmarks.volumes cell --file fdtd_cell_3d.npz
    python -m benchmarks.volumes slices --seed 7 --count 2

The cell is from RI-imaging/ODTbrain (Müller, Schürmann and Guck; CC BY 4.0), with half of its pixels a side. Its file
has the field as `real_x100` and `imag_x100`, and the true index as `index_x1000`. `slices` puts the two-dimensional
prior `cells_prior` in the place of total variation, as the mean of its denoiser on the slices along each axis.
"""

import argparse
import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import bpdiff
from benchmarks.shipped import row
from benchmarks.volume_cases import Case, among_antennas, before_camera, random_sphere, small_among_antennas
from bpdiff import metrics
from bpdiff.methods.prior.scale import unit_of
from bpdiff.physics.grid import along_each_axis
from tests.oracles import spheres

SAMPLES = 16
MEDIUM, PIXELS_A_WAVELENGTH, CENTRE_OF_TRUTH, SCORED = 1.333, 6.5, 93.77, slice(30, 158)


def solver(flags: argparse.Namespace) -> None:
    row("points a wavelength", "error of the data (%): mean", "worst", "seconds a source")
    for points in (6, 8, 12):
        errors, seconds = [], 0.0
        for index in range(flags.count):
            sphere = random_sphere(np.random.default_rng([flags.seed, index]), 0.37, 0.04, (0.05, 0.5))
            antennas = {"sources": 4, "receivers": 64, "source_kind": ("plane", "point")[index % 2]}
            rig = bpdiff.Acquisition(frequencies=[4], grid_size=4 * points + 1, centre=(0, 0, 0), **antennas)
            exact = spheres.scattered(sphere, 8 * np.pi, rig.sources, rig.receivers, plane=index % 2 == 0)
            eta, start = spheres.voxel_means(sphere, rig.x, rig.y, rig.z), time.perf_counter()
            errors.append(100 * metrics.relative_misfit(bpdiff.simulate(eta, rig, refinement=1)[0], exact))
            seconds += (time.perf_counter() - start) / (4 * flags.count)
        row(points, f"{np.mean(errors):.2f}", f"{np.max(errors):.2f}", f"{seconds:.2f}")


def sampled(make: Callable[[np.random.Generator], Case], flags: argparse.Namespace) -> None:
    """The mean of the samples is the fit, so one run gives its error too."""
    model, scores = bpdiff.load_model("general"), []
    for index in range(flags.count):
        case = make(np.random.default_rng([flags.seed, index]))
        start, posterior = time.perf_counter(), model.sample(case.data, SAMPLES, index, acquisition=case.acquisition)
        seconds, truth = time.perf_counter() - start, case.truth
        layers = [voxels for contrast in case.sphere.contrasts if (voxels := np.isclose(truth, contrast)).any()]
        covered = [low <= truth[one].mean() <= high for one in layers for _, low, high in [posterior.mean_over(one)]]
        of_voxels = metrics.coverage(posterior.samples, truth, dimensions=3)
        error = metrics.rrmse(posterior.mean, truth, dimensions=3)
        scores.append((100 * error, 100 * of_voxels, 100 * np.mean(covered), 100 * posterior.trusted, seconds))
    row(make.__name__, "error (%)", "voxels covered (%)", "layers' means covered (%)", "trusted (%)", "seconds")
    for name, summary in (("mean", np.mean), ("least", np.min), ("most", np.max)):
        row(name, *(f"{value:.1f}" for value in summary(scores, axis=0)))


def small(flags: argparse.Namespace) -> None:
    sampled(small_among_antennas, flags)


def antennas(flags: argparse.Namespace) -> None:
    sampled(among_antennas, flags)


def camera(flags: argparse.Namespace) -> None:
    sampled(before_camera, flags)


def cell(flags: argparse.Namespace) -> None:
    """The error is ‖n − n_true‖ / ‖n_true − 1.333‖ on the central 128³ voxels, unblurred."""
    with np.load(flags.file) as file:
        fields, truth = (file["real_x100"] + 1j * file["imag_x100"]) / 100, file["index_x1000"][SCORED, SCORED, SCORED]
    optics = {"wavelength": PIXELS_A_WAVELENGTH, "pixel_size": 1, "refractive_index": MEDIUM}
    start, angles = time.perf_counter(), 2 * np.pi * np.arange(len(fields)) / len(fields)
    data, rig = bpdiff.from_sinogram(fields, angles, **optics)
    if flags.sample:
        result = bpdiff.load_model("general").sample(data, SAMPLES, acquisition=rig)
    else:
        result = bpdiff.invert(data, rig, method="gauss_newton")
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    places = np.arange(SCORED.start, SCORED.stop) - CENTRE_OF_TRUTH
    linear = (1 - np.abs(places[:, None] - rig.x)).clip(0).astype(np.float32)
    excess = along_each_axis(linear, result.refractive_index.reshape(-1, *rig.grid.shape) - MEDIUM, 3)
    error = metrics.rrmse(excess.mean(0), truth / 1000 - MEDIUM, dimensions=3)
    print(f"{error:.1%} in {seconds:.0f} s and {peak:.1f} GB, on {rig.grid}: {result.reports[0]}. {result.warnings}")
    if flags.sample:
        print(f"The intervals cover {metrics.coverage(excess, truth / 1000 - MEDIUM, dimensions=3):.0%} of the voxels.")


class OnSlices:
    def __init__(self) -> None:
        import jax

        self.denoise = jax.jit(jax.vmap(bpdiff.load_model("cells_prior").denoiser(), (0, None)))

    def prox(self, volume: np.ndarray, step: float) -> np.ndarray:
        unit = float(unit_of(volume.reshape(-1, len(volume))).max()) or 1.0
        sigma = max(np.sqrt(step) / abs(unit), 0.02)
        each = (np.swapaxes(self.denoise(volume.swapaxes(0, axis) / unit, sigma), 0, axis) for axis in range(3))
        return unit * sum(each) / 3


def slices(flags: argparse.Namespace) -> None:
    row("sphere", "total variation (%)", "seconds", "the prior on slices (%)", "seconds")
    for index in range(flags.count):
        case, cells = among_antennas(np.random.default_rng([flags.seed, index])), []
        for regulariser in (None, OnSlices()):
            start = time.perf_counter()
            eta = bpdiff.invert(case.data, case.acquisition, method="gauss_newton", regulariser=regulariser).eta
            cells += [f"{100 * metrics.rrmse(eta, case.truth, dimensions=3):.1f}", f"{time.perf_counter() - start:.0f}"]
        row(index, *cells)


def main() -> None:
    tasks = {task.__name__: task for task in (solver, small, antennas, camera, cell, slices)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--seed", type=int, default=101)
    parser.add_argument("--count", type=int, default=10, help="of spheres")
    parser.add_argument("--file", type=Path, default=Path("fdtd_cell_3d.npz"))
    parser.add_argument("--sample", action="store_true", help="draw samples of the cell, and count their coverage")
    flags = parser.parse_args()
    for name in flags.tasks:
        tasks[name](flags)


if __name__ == "__main__":
    main()
