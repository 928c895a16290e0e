"""Draw posterior samples of a medium from its scattered waves.

    bpdiff sample --model squares --output out
    bpdiff sample --model general --data FoamDielExtTM.txt --output out

Without --data it makes a fresh medium of the model's family, and without --model it takes the latest trained run.
It writes posterior.h5, and pictures of the first four media, with TIFF stacks if they are volumes. It warns where the
data are unlike the model's training. The same command continues after an interruption.
"""

import argparse

from bpdiff.cli import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    shared.add_sampling(parser, num_samples=16)
    shared.add_blur(parser)
    shared.add_unknowns(parser)
    shared.add_data(parser, required=False, extra_help=" (default: a fresh medium)")
    shared.add_output(parser, "the folder for results")


def run(flags: argparse.Namespace) -> None:
    source = shared.model_path(flags)
    pictures = shared.pictures_of("posterior")
    folder = shared.output_folder(flags, "posterior.h5", *pictures, *shared.stacks_of("posterior"))

    from bpdiff.models.drawing import restrict_to
    from bpdiff.models.sampling import SamplingOptions
    from bpdiff.models.streaming import write_posteriors

    options = SamplingOptions(flags.num_samples, flags.seed, flags.num_steps, flags.sampler, blur=flags.blur)
    model = shared.open_model(flags, source)
    measurements, path = shared.measurements(flags, model), folder / "posterior.h5"
    request = shared.request(flags, restrict_to(model, measurements).acquisition)
    write_posteriors(path, model, measurements, options, request, [folder / name for name in pictures])
    count = options.resolved(model).num_samples
    print(f"Wrote {count} samples each of {measurements.count} media to {path}.")
