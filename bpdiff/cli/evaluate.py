"""Score a model on data whose media are known.

    bpdiff evaluate --model runs/squares --data runs/squares --output scores
    bpdiff evaluate --model triangles --num_samples 32 --noise 0.2

It prints a table, and writes metrics.json (fractions, not percent) and pictures.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bpdiff.cli import flags as shared

if TYPE_CHECKING:
    from bpdiff.models.model import Model

_FRESH_MEDIA = 8
_PICTURES = ("example.png", "calibration.png", "posterior_tests.png")
_ROWS = {
    "rrmse": ("RRMSE of single samples", ".3%"),
    "rrmse_of_mean": ("RRMSE of the mean", ".3%"),
    "melr": ("MELR", ".3e"),
    "crps": ("CRPS", ".3e"),
    "crps_unbiased": ("CRPS, unbiased", ".3e"),
    "spread": ("Spread", ".3e"),
    "coverage": ("Coverage of 90% intervals", ".1%"),
    "conformal_coverage": ("The same, conformal", ".1%"),
    "rank_deviation": ("Ranks, from uniform (0%)", ".1%"),
    "tarp": ("TARP (exact: 0.5)", ".2f"),
    "chi_square": ("χ² of the samples", ".3f"),
    "chi_square_of_truth": ("χ² of the truth", ".3f"),
    "fit_better_than_truth": ("Samples below that (50%)", ".0%"),
    "misfit": ("Data misfit of the mean", ".3%"),
    "sinkhorn_cost": ("Sinkhorn cost (paper's SD)", ".3f"),
    "sinkhorn_divergence": ("Sinkhorn divergence", ".3f"),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    shared.add_sampling(parser, num_samples=4)
    shared.add_blur(parser)
    shared.add_data(
        parser,
        required=False,
        extra_help=" (default: the model's own data set, or fresh media if it has no test media)",
    )
    shared.add_output(parser, "the folder for results")
    parser.add_argument(
        "--skip_misfit", action="store_true", help="leave out misfit and χ², which cost a solve a sample"
    )


def _own_test_media(model: "Model", source: Path) -> Path | None:
    """The model's work directory, if it has test media. Any other model is scored on fresh ones."""
    from bpdiff.io.datasets.store import find_data_set
    from bpdiff.models.shipped import MODEL_FILE, find_model

    path, trained = find_model(source), model.origin.get("run")
    is_shipped = path not in (source, source / MODEL_FILE)
    has_test_media = not trained or (
        trained["data"]["num_test"] and (trained["data_path"] or find_data_set(path.parent))
    )
    return path.parent if has_test_media and not is_shipped else None


def run(flags: argparse.Namespace) -> None:
    source = shared.model_path(flags)
    folder = shared.output_folder(flags, "metrics.json", *_PICTURES)

    from bpdiff import files
    from bpdiff.metrics.scorecard import NOMINAL_COVERAGES
    from bpdiff.models.sampling import SamplingOptions
    from bpdiff.models.scoring import score
    from bpdiff.plots.charts import plot_calibration, plot_posterior_tests
    from bpdiff.plots.figures import save_figure

    options = SamplingOptions(flags.num_samples, flags.seed, flags.num_steps, flags.sampler, blur=flags.blur)
    model = shared.open_model(flags, source)
    flags.data = _own_test_media(model, source) if flags.data is None else flags.data
    measurements = shared.measurements(flags, model, fresh=_FRESH_MEDIA)
    card, _, first = score(model, measurements, options, fit_to_data=not flags.skip_misfit)
    assert first
    summary = card.summary()
    how = {"model": str(source), "data": measurements.name, "num_media": measurements.count, "noise": flags.noise}
    how["method"] = model.architecture.source
    files.remove_outdated(*(folder / name for name in _PICTURES))
    files.write_json(folder / "metrics.json", "metrics", summary | how | options.record(model))
    save_figure(first.plot(measurements.media([0])), folder / "example.png")
    if (reached := card.calibration()) is not None:
        save_figure(plot_calibration(NOMINAL_COVERAGES, reached), folder / "calibration.png")
    if (rank_shares := card.rank_shares()) is not None:
        save_figure(plot_posterior_tests(rank_shares, card.per_medium), folder / "posterior_tests.png")

    print(f"{f'{measurements.count} media':28}{'mean':>11}{'std. error':>12}{'median':>11}")
    for name, (label, style) in _ROWS.items():
        if name in summary:
            values = (summary.get(name + suffix) for suffix in ("", "_stderr", "_median"))
            mean, error, median = ("" if value is None else format(value, style) for value in values)
            print(f"{label:28}{mean:>11}{error:>12}{median:>11}".rstrip())
    print(f"Wrote {folder / 'metrics.json'}.")
