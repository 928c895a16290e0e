"""Compute the scattered waves of your own media.

    bpdiff simulate --media media.npy --output data.h5

The acquisition is the paper's ring on the media's own grid, or that of --geometry or --config.
"""

import argparse

from bpdiff.cli import flags as shared
from bpdiff.cli.output import held_file
from bpdiff.errors import BpdiffError


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--media",
        type=shared.path,
        required=True,
        help="η (..., y, x) or (..., z, y, x): .npy, .npz, .mat, .h5 or image",
    )
    parser.add_argument("--density", type=shared.path, help="for sound: a file with ρ over the background's, likewise")
    shared.add_output(parser, "the HDF5 file to write", required=True)
    shared.add_config(parser, required=False)
    parser.add_argument("--geometry", type=shared.path, help="a TOML file with the acquisition")
    parser.add_argument("--frequencies", type=shared.numbers, help="comma-separated (default 2.5,5,10)")
    parser.add_argument("--order", type=int, default=8, help="of the finite differences: 2, 4, 6 or 8 (default)")
    parser.add_argument(
        "--solver", default="auto", help="host, jax, sparse_lu, or auto (default): jax on a GPU, else host"
    )
    parser.add_argument(
        "--refinement", type=int, help="solve on a grid so many times as fine (default: as far as each medium needs)"
    )
    shared.add_noise(parser)


def run(flags: argparse.Namespace) -> None:
    flags.held.enter_context(held_file(flags))

    import dataclasses
    import functools

    from bpdiff.io.datasets.data_file import simulate_to_file
    from bpdiff.io.readers.geometry import read_geometry, with_frequencies
    from bpdiff.io.readers.media_files import read_density, read_media
    from bpdiff.physics.acquisition import Acquisition, time_sign

    shared.say_device_of(flags.solver)
    chosen = {"frequencies": flags.frequencies} if flags.frequencies else {}
    if flags.config and flags.geometry:
        raise BpdiffError("--config and --geometry both give an acquisition. Leave one out.")
    read = functools.partial(read_media, flags.media, has_density=bool(flags.density))
    if flags.geometry:
        acquisition = read_geometry(flags.geometry).acquisition(**chosen)
        media = read(acquisition.grid_size, time_sign(acquisition), dimensions=acquisition.grid.dimensions)
    elif flags.config:
        from bpdiff.training.config import load_run

        acquisition = Acquisition(
            **with_frequencies(
                dataclasses.asdict(load_run(flags.config, flags.overrides).data.acquisition), flags.frequencies
            )
        )
        media = read(acquisition.grid_size, time_sign(acquisition))
    else:
        media = read()
        acquisition = Acquisition(grid_size=media.shape[-1], **chosen)
    density = read_density(flags.density) if flags.density else None
    simulate_to_file(
        flags.output, media, acquisition, flags.solver, flags.order, flags.noise, flags.seed, density, flags.refinement
    )
    print(f"Wrote the data of {len(media)} media to {flags.output}, for {acquisition}.")
