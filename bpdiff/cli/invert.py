"""Reconstruct media without a trained model.

    bpdiff invert --method gauss_newton --data data.h5 --output out

It writes reconstruction.h5, and pictures of the first four media, with TIFF stacks if they are volumes. The same
command continues after an interruption. fbp and least_squares ignore multiple scattering, so they suit weak media only.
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
    pictures = shared.pictures_of("reconstruction")
    folder = shared.output_folder(flags, "reconstruction.h5", *pictures, *shared.stacks_of("reconstruction"))

    from bpdiff.io.result_file import write_reconstructions

    measurements, path = shared.measurements(flags), folder / "reconstruction.h5"
    request = shared.request(flags, measurements.acquisition)
    write_reconstructions(path, measurements, flags.method, request, [folder / name for name in pictures])
    print(f"Wrote {measurements.count} media to {path}, with pictures beside it.")
