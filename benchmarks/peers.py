"""`simulate` beside deepinv's `Scattering`, on disc scenes with 24 plane waves and 48 receivers, against exact data.

It needs `pip install -e '.[peers]'`, which brings PyTorch. Neither side's set-up is timed.
"""

import functools
import time
from collections.abc import Callable

import deepinv
import numpy as np
import torch

import bpdiff
from benchmarks.rig_cases import acquisition_of, rows
from benchmarks.truth import discs, moments
from benchmarks.truth.rig import TEST_RIG, Rig, circle
from benchmarks.truth.scenes import disc_scene
from bpdiff import metrics

RIG = Rig(circle(24, 1), TEST_RIG.receivers, plane=True)
ACQUISITION = acquisition_of(RIG)
WAVENUMBERS = 2 * np.pi * np.array(ACQUISITION.frequencies)
CELL_CENTRES = (np.arange(80) + 0.5) / 80 - 0.5
SCENES = 3


class OnCellCentres(deepinv.physics.Scattering):
    """In version 0.5.0 the antennas see points that are 1/79 apart, and the solver 1/80. Here both see the latter."""

    def get_img_grid(self, device: torch.device, dtype: torch.dtype) -> tuple[torch.Tensor, ...]:
        return tuple(points * 79 / 80 for points in super().get_img_grid(device, dtype))


def peer(kind: type) -> Callable[[np.ndarray], np.ndarray]:
    """With its default solver and tolerance, in single precision as ours is. Its images have y downwards."""
    receivers, sources = (torch.tensor(rows(points).T) for points in (RIG.receivers, RIG.sources))
    models = [kind(80, receivers, sources, k, wave_type="plane_wave", dtype=torch.complex64) for k in WAVENUMBERS]

    def simulate(eta: np.ndarray) -> np.ndarray:
        image = torch.tensor(eta[None, None, ::-1].copy(), dtype=torch.complex64)
        with torch.no_grad():
            return np.stack([model.A(image)[0].numpy().T for model in models])

    return simulate


def main() -> None:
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


if __name__ == "__main__":
    main()
