"""bpdiff beside deepinv's `Scattering`, on disc scenes with 24 plane waves and 48 receivers, against exact data.

simulate   the forward solvers, at the paper's grid and frequencies
invert     `gauss_newton` with its defaults, beside FISTA with total variation and η ≥ 0. The peer stops at its best
           iterate, which takes the truth to know

It needs `pip install -e '.[peers]'`, which brings PyTorch. Neither side's set-up is timed.
"""

import argparse
import functools
import time
from collections.abc import Callable

import deepinv
import numpy as np
import torch

import bpdiff
from benchmarks.rig_cases import acquisition_of, noisy, on_grid, rows
from bpdiff import metrics
from tests.oracles import discs, moments
from tests.oracles.rig import TEST_RIG, Rig, circle
from tests.oracles.scenes import disc_scene

RIG = Rig(circle(24, 1), TEST_RIG.receivers, plane=True)
ACQUISITION = acquisition_of(RIG)
WAVENUMBERS = 2 * np.pi * np.array(ACQUISITION.frequencies)
CELL_CENTRES = (np.arange(80) + 0.5) / 80 - 0.5
SCENES = 3
SMALL_GRID, FREQUENCY, ITERATIONS = 48, 2.5, 150  # of the inversions


class OnCellCentres(deepinv.physics.Scattering):
    """In version 0.5.0 the antennas see points 1/(n − 1) apart, and the solver 1/n. Here both see the latter."""

    def get_img_grid(self, device: torch.device, dtype: torch.dtype) -> tuple[torch.Tensor, ...]:
        return tuple(points * (1 - 1 / self.img_width) for points in super().get_img_grid(device, dtype))


def peer(kind: type) -> Callable[[np.ndarray], np.ndarray]:
    """With its default solver and tolerance, in single precision as bpdiff's is. Its images have y downwards."""
    receivers, sources = (torch.tensor(rows(points).T) for points in (RIG.receivers, RIG.sources))
    models = [kind(80, receivers, sources, k, wave_type="plane_wave", dtype=torch.complex64) for k in WAVENUMBERS]

    def simulate(eta: np.ndarray) -> np.ndarray:
        image = torch.tensor(eta[None, None, ::-1].copy(), dtype=torch.complex64)
        with torch.no_grad():
            return np.stack([model.A(image)[0].numpy().T for model in models])

    return simulate


def simulations() -> None:
    solvers = {
        "bpdiff": (functools.partial(bpdiff.simulate, acquisition=ACQUISITION), ACQUISITION.x),
        "deepinv": (peer(deepinv.physics.Scattering), ACQUISITION.x),
        "deepinv on cell centres": (peer(OnCellCentres), CELL_CENTRES),
    }
    bpdiff.simulate(np.pad([[0.1]], (40, 39)), ACQUISITION)
    seconds, errors = ({name: [] for name in solvers} for _ in range(2))
    for index in range(SCENES):
        scene = disc_scene(np.random.default_rng([0, index]))
        exact = np.stack([discs.scattered(scene, RIG, k) for k in WAVENUMBERS])
        for name, (simulate, grid) in solvers.items():
            eta, start = moments.cell_means(functools.partial(discs.contrast_at, scene), grid).real, time.perf_counter()
            data = simulate(eta)
            seconds[name].append(time.perf_counter() - start)
            errors[name].append(metrics.relative_misfit(data, exact))
    print(f"deepinv {deepinv.__version__}\n| solver | seconds a scene | ratio | error at each frequency (%) |")
    for name in solvers:
        shares = ", ".join(f"{100 * error:.1f}" for error in np.mean(errors[name], axis=0))
        print(
            f"| {name} | {np.mean(seconds[name]):.3g} | {sum(seconds[name]) / sum(seconds['bpdiff']):.0f}× | {shares} |"
        )


def fista(physics: OnCellCentres, data: np.ndarray, truth: np.ndarray, weight: float) -> tuple[float, float]:
    """The least error of any iterate, and the seconds until then. `weight` is the threshold of the proximal map."""
    measured, prior = torch.tensor(data.T[None].copy(), dtype=torch.complex64), deepinv.optim.TVPrior(n_it_max=20)

    def gradient(image: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        image = image.clone().requires_grad_()
        return torch.autograd.grad((physics.A(image + 0j) - target).abs().square().sum() / 2, image)[0]

    probe = torch.ones(1, 1, *truth.shape)
    for _ in range(6):  # the power method, on a medium so weak that the gradient is linear
        probe = gradient(1e-3 * probe / probe.norm(), 0 * measured)
    step, began, best = 1e-3 / probe.norm(), time.process_time(), (np.inf, 0.0)
    image = ahead = torch.zeros_like(probe)
    for count in range(ITERATIONS):
        previous, image = image, prior.prox(ahead - step * gradient(ahead, measured), gamma=weight).clamp(min=0)
        ahead = image + count / (count + 3) * (image - previous)
        best = min(best, (float(metrics.rrmse(image[0, 0].numpy()[None, ::-1], truth)), time.process_time() - began))
    return best


def inversions(seed: int, scenes: int, weight: float) -> None:
    n, k = SMALL_GRID, 2 * np.pi * FREQUENCY
    acquisition = acquisition_of(RIG, frequencies=[FREQUENCY], grid_size=n, width=1 - 1 / n)  # on the peer's points
    receivers, sources = (torch.tensor(rows(points).T) for points in (RIG.receivers, RIG.sources))
    physics = OnCellCentres(n, receivers, sources, k, wave_type="plane_wave", dtype=torch.complex64)
    bpdiff.simulate(np.zeros((n, n)), acquisition)
    print("| scene | bpdiff: RRMSE (%), seconds | deepinv |")
    table = []
    for index in range(scenes):
        scene = disc_scene(rng := np.random.default_rng([seed, index]))
        data, truth = noisy(rng, discs.scattered(scene, RIG, k)[None]), on_grid(scene, acquisition).real
        began = time.process_time()
        eta = bpdiff.invert(data, acquisition, method="gauss_newton").eta
        table.append(
            (metrics.rrmse(eta[None], truth), time.process_time() - began, *fista(physics, data[0], truth, weight))
        )
        print("| {} | {:.1%}, {:.2f} | {:.1%}, {:.1f} |".format(index, *table[-1]), flush=True)
    own, _, theirs, _ = np.transpose(table)
    print("| mean | {:.1%}, {:.2f} | {:.1%}, {:.1f} |".format(*np.mean(table, axis=0)))
    print(f"bpdiff is no less accurate on {np.sum(own <= theirs)} of {scenes}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["simulate", "invert"], nargs="?", default="simulate")
    parser.add_argument("--scenes", type=int, default=10, help="to invert")
    parser.add_argument("--seed", type=int, default=0, help="of those")
    parser.add_argument("--weight", type=float, default=5e-3, help="of the peer's total variation, tuned on seed 0")
    flags = parser.parse_args()
    if flags.part == "invert":
        inversions(flags.seed, flags.scenes, flags.weight)
    else:
        simulations()


if __name__ == "__main__":
    main()
