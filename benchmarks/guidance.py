"""One sample a medium with and without `physics_guidance`, from the same noise. The data are of order 6."""

import argparse
import time

import numpy as np

import bpdiff
from bpdiff import metrics


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--families", nargs="+", default=["squares", "shepp_logan"])
    parser.add_argument("--num_media", type=int, default=6)
    parser.add_argument("--strength", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    model = bpdiff.load_model(flags.model)
    print("| family | RRMSE (%): plain, guided | better | misfit (%): plain, guided | seconds a guided sample |")
    for family in flags.families:
        scores = []
        for eta in bpdiff.random_media(family, flags.num_media, seed=flags.seed):
            data, truth = bpdiff.simulate(eta, order=6), metrics.blur(eta, model.blur)
            plain, start = model.sample(data, 1), time.perf_counter()
            guided = model.sample(data, 1, guidance=bpdiff.physics_guidance(model, data, strength=flags.strength))
            errors = [metrics.rrmse(one.samples, truth) for one in (plain, guided)]
            scores.append([*errors, plain.misfit.mean(), guided.misfit.mean(), (time.perf_counter() - start) / 100])
        table = 100 * np.array(scores)
        errors = ", ".join(
            f"{column.mean():.2f} ± {column.std() / max(len(table) - 1, 1) ** 0.5:.2f}" for column in table.T[:2]
        )
        better, (*_, before, after, seconds) = np.sum(table[:, 1] < table[:, 0]), table.mean(0)
        print(
            f"| {family} | {errors} | {better} of {len(table)} | {before:.1f}, {after:.1f} | {seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
