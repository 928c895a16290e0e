"""The mean of the weights of models that descend from one another, as a start for a further run.

    python -m benchmarks.average shepp_logan runs/renew/mixed/1 runs/renew/mixed/2 --output mean.h5

Such a mean keeps much of what each of them knew. It is not calibrated.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import bpdiff
from bpdiff.nn.weights import named_weights, with_weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--output", type=Path, required=True)
    flags = parser.parse_args()
    models = [bpdiff.load_model(name) for name in flags.models]
    each, method = [named_weights(model.method.networks) for model in models], models[-1].method
    mean = {name: np.mean([weights[name] for weights in each], axis=0) for name in each[0]}
    method = method.with_fitted({}).replace(networks=with_weights(method.networks, mean))
    dataclasses.replace(models[-1], method=method).save(flags.output)


if __name__ == "__main__":
    main()
