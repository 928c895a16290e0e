"""Reconstruct media without a trained model.

    bpdiff invert --method gauss_newton --data data.h5 --output out

It writes reconstruction.h5, and pictures of the first four media.
fbp and least_squares ignore multiple scattering, so they suit weak media only.
"""

import argparse

from bpdiff.cli import flags as shared


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", required=True, help="gauss_newton (the most accurate), fbp, least_squares or fwi")
    parser.add_argument("--bounds", type=shared.numbers, help="on η, for gauss_newton: 0,inf or --bounds=-0.5,2")
    shared.add_unknowns(parser)
    shared.add_data(parser, required=True)
    shared.add_output(parser, "the folder for results")


def run(flags: argparse.Namespace) -> None:
    folder = shared.output_folder(flags, "reconstruction.h5", "reconstruction_*.png")

    from bpdiff.plots.figures import save_figure
    from bpdiff.reconstruction import write_reconstructions

    measurements = shared.measurements(flags)
    truths = measurements.first_media(shared.PICTURES)
    request = shared.request(flags, measurements.acquisition)
    results = write_reconstructions(folder / "reconstruction.h5", measurements, flags.method, request, shared.PICTURES)
    shared.remove_old(folder, "reconstruction_*.png")
    for index, ((result, row), truth) in enumerate(zip(results, truths, strict=True)):
        save_figure(result.plot(truth, index=row), folder / f"reconstruction_{index}.png")
    print(f"Wrote {measurements.count} media to {folder / 'reconstruction.h5'}, with pictures beside it.")
