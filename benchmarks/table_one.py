"""The paper's Table 1 on triangles, at its full 80 points, with about half an hour of one core for each model.

    python -m benchmarks.table_one
    python -m benchmarks.table_one equinet fwi --workdir runs/table_one

A model that is not shipped is trained first, by `bpdiff train --config=triangles:MODEL,fast`, and that resumes. The
data are of order 6 and have no noise, and the errors are those of single samples.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import bpdiff
from benchmarks.renew import python
from benchmarks.shipped import percent, row
from bpdiff import metrics
from bpdiff.experiments.presets import PRESETS
from bpdiff.experiments.studies import STUDIES
from bpdiff.inverse.invert import METHODS
from bpdiff.models.drawing import sample_part
from bpdiff.models.sampling import SamplingOptions
from bpdiff.models.shipped import SHIPPED
from bpdiff.nn.weights import parameter_count

ROWS = (*(case.model for case in STUDIES["comparison"].cases(PRESETS["small"])), "adjoint_flow")


def trained(name: str, workdir: Path) -> bpdiff.Model:
    if f"triangles_{name}" in SHIPPED:
        return bpdiff.load_model(f"triangles_{name}")
    python("bpdiff", "train", f"--config=triangles:{name},fast", "--workdir", workdir / name)
    return bpdiff.load_model(workdir / name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", default=ROWS)
    parser.add_argument("--workdir", type=Path, default=Path("runs/table_one"))
    parser.add_argument("--num_media", type=int, default=100)
    parser.add_argument("--classical_media", type=int, default=10)
    parser.add_argument("--seed", type=int, default=92)
    flags = parser.parse_args()
    media = bpdiff.random_media("triangles", flags.num_media, seed=flags.seed)
    data, truth = bpdiff.simulate(media, order=6), metrics.blur(media)
    row("model", "parameters", "steps", "RRMSE ± standard error (median)")
    for name in flags.models:
        if name in METHODS:
            with warnings.catch_warnings(action="ignore"):
                estimates = metrics.blur(bpdiff.invert(data[: flags.classical_media], method=name).eta)
            row(name, "", "", percent(metrics.rrmse(estimates[:, np.newaxis], truth[: len(estimates)])))
            continue
        model = trained(name, flags.workdir)
        # Unlike `sample`, this spares the solve that judges each medium.
        samples = sample_part(model, data, model.acquisition, SamplingOptions(1, flags.seed), 0).samples
        size, steps = parameter_count(model.method.networks), model.origin["step"]
        row(name, f"{size:,}", f"{steps:,}", percent(metrics.rrmse(samples, truth)))


if __name__ == "__main__":
    main()
