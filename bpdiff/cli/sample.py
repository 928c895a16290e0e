"""Draw posterior samples of a medium from its scattered waves.

    bpdiff sample --model squares --output out
    bpdiff sample --model general --data FoamDielExtTM.txt --output out

Without --data it makes a fresh medium of the model's family, and without --model it takes the latest trained run.
It writes posterior.h5, and pictures of the first four media. It warns where the data are unlike the model's training.
"""

import argparse

from bpdiff.cli import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    shared.add_sampling(parser, num_samples=16)
    shared.add_unknowns(parser)
    shared.add_data(parser, required=False, extra_help=" (default: a fresh medium)")
    shared.add_output(parser, "the folder for results")


def run(flags: argparse.Namespace) -> None:
    source = shared.model_path(flags)
    folder = shared.output_folder(flags, "posterior.h5", "posterior_*.png")

    from bpdiff.media.blur import blur
    from bpdiff.metrics.pointwise import rrmse
    from bpdiff.models.model import restrict_to
    from bpdiff.models.sampling import SamplingOptions
    from bpdiff.models.streaming import write_posteriors
    from bpdiff.plots.figures import save_figure

    options = SamplingOptions(flags.num_samples, flags.seed, flags.num_steps, flags.sampler)
    model = shared.open_model(flags, source)
    measurements = shared.measurements(flags, model)
    truths = measurements.first_media(shared.PICTURES)
    request = shared.request(flags, restrict_to(model, measurements).acquisition)
    results = write_posteriors(folder / "posterior.h5", model, measurements, options, request, shared.PICTURES)
    shared.remove_old(folder, "posterior_*.png")
    for index, ((posterior, row), truth) in enumerate(zip(results, truths, strict=True)):
        save_figure(posterior.plot(truth, index=row), folder / f"posterior_{index}.png")
        samples, misfit = posterior.samples[row], posterior.misfit[row]
        error = "" if truth is None else f", RRMSE {rrmse(samples, blur(truth.real, model.blur)):.2%}"
        print(f"Medium {index}: data misfit {misfit.mean():.2%}{error}, picture {folder / f'posterior_{index}.png'}")
    print(f"Wrote {len(samples)} samples each of {measurements.count} media to {folder / 'posterior.h5'}.")
