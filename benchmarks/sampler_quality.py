"""Error and spread of the default sampler against its number of steps, beside the paper's 256-level sampler."""

import argparse
from pathlib import Path

import numpy as np

import bpdiff
from bpdiff import files
from bpdiff.media.blur import blur
from bpdiff.metrics import pointwise
from bpdiff.plots.figures import COLOURS, panels, save_figure

LABELS = ("RRMSE (%)", "CRPS (×10⁻⁴)", "spread (×10⁻⁴)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True)
    parser.add_argument("--data", required=True)
    parser.add_argument("--output", type=Path, required=True, help="keeps the samples, so that a run resumes")
    parser.add_argument("--num_media", type=int, default=16)
    parser.add_argument("--num_samples", type=int, default=4)
    parser.add_argument("--steps", type=int, nargs="+", default=[4, 8, 12, 16])
    flags = parser.parse_args()
    model = bpdiff.load_model(flags.model)
    data, _, media = bpdiff.load_data(flags.data, num_media=flags.num_media)
    truth = blur(media, model.blur)

    def scores(sampler: str, steps: int) -> np.ndarray:
        samples = []
        for index, values in enumerate(data):
            path = flags.output / f"{sampler}-{steps}-{flags.num_samples}-{index}.npy"
            if not path.exists():
                posterior = model.sample(values, flags.num_samples, index, sampler=sampler, num_steps=steps)
                with files.atomic(path) as scratch, scratch.open("wb") as file:
                    np.save(file, posterior.samples)
            samples.append(np.load(path))
        stack = np.array(samples)
        table = np.array(
            [1e2 * pointwise.rrmse(stack, truth), 1e4 * pointwise.crps(stack, truth), 1e4 * pointwise.spread(stack)]
        )
        means, errors = table.mean(1), table.std(1, ddof=1) / np.sqrt(len(data))
        cells = " | ".join(f"{mean:.2f} ± {error:.2f}" for mean, error in zip(means, errors, strict=True))
        print(f"| {sampler}, {steps} | {cells} | {np.median(table[0]):.2f} |", flush=True)
        return np.array([means, errors])

    print(f"| sampler, steps | {' | '.join(LABELS)} | median RRMSE (%) |\n|---|---|---|---|---|")
    paper = scores("euler_maruyama", 256)
    curve = np.array([scores("multistep", steps) for steps in flags.steps])
    scores("leap", 9)
    scores("ancestral", 16)
    figure, (axes,) = panels(1, len(LABELS))
    for index, ax in enumerate(axes):
        mean, error = paper[:, index]
        ax.axhspan(mean - error, mean + error, color=COLOURS[1], alpha=0.3, label="paper's, 256 levels")
        ax.errorbar(flags.steps, *curve[:, :, index].T, fmt="o-", color=COLOURS[0], label="multistep")
        ax.set(xscale="log", xlabel="steps", ylabel=LABELS[index])
        ax.set_xticks(flags.steps, map(str, flags.steps))
        ax.minorticks_off()
    axes[-1].legend()
    save_figure(figure, flags.output / "sampler_quality.png")


if __name__ == "__main__":
    main()
