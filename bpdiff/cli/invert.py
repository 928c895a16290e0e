"""Reconstruct media without a trained model.

    bpdiff invert --method fwi --data data.h5 --output out

It writes reconstruction.h5, and pictures of the first four media.
fbp and least_squares ignore multiple scattering, so they suit weak media only.
"""

import argparse

from bpdiff.cli import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", required=True, help="fbp, least_squares or fwi")
    shared.add_data(parser, required=True)
    shared.add_output(parser, "the folder for results")


def run(flags: argparse.Namespace) -> None:
    folder = shared.output_folder(flags, "reconstruction.h5", "reconstruction_*.png")

    from bpdiff.data.readers import open_measurements
    from bpdiff.inversion.methods import write_reconstructions
    from bpdiff.plots.figures import save_figure

    measurements = open_measurements(flags.data, flags.split).first(flags.num_media).with_noise(flags.noise, flags.seed)
    truths = measurements.first_media(shared.PICTURES)
    results = write_reconstructions(folder / "reconstruction.h5", measurements, flags.method, shared.PICTURES)
    shared.remove_old(folder, "reconstruction_*.png")
    for index, (result, truth) in enumerate(zip(results, truths, strict=True)):
        save_figure(result.plot(truth), folder / f"reconstruction_{index}.png")
    print(f"Wrote {measurements.count} media to {folder / 'reconstruction.h5'}, with pictures beside it.")
