"""TIFF stacks in ImageJ's dialect, which states the voxel size in a way that Fiji reads."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tifffile

from bpdiff import files
from bpdiff.errors import BpdiffError
from bpdiff.physics.acquisition import Acquisition
from bpdiff.typing import Image


def tiff_of(channels: Mapping[str, Image], acquisition: Acquisition) -> bytes:
    """The file of these named volumes, as (z, channel, y, x). An image is a stack of one page."""
    grid, content = acquisition.grid, io.BytesIO()
    pages = np.stack([values.reshape(-1, *grid.shape[-2:]) for values in channels.values()], axis=1)
    # The description is ASCII, with a line for each key. ImageJ shows "um" as µm.
    unit = "".join(
        c for c in acquisition.length_unit.replace("µ", "u").replace("μ", "u") if c.isascii() and c.isalnum()
    )
    metadata = {"axes": "ZCYX", "spacing": grid.spacing, "unit": unit or "unit", "mode": "grayscale"}
    metadata |= {
        "Labels": len(pages) * list(channels),
        "min": float(pages[:, 0].min()),
        "max": float(pages[:, 0].max()),
    }
    tifffile.imwrite(
        content, pages.astype(np.float32), imagej=True, resolution=2 * (1 / grid.spacing,), metadata=metadata
    )
    return content.getvalue()


def save_stack(path: files.PathLike, channels: Mapping[str, Image], acquisition: Acquisition, overwrite: bool) -> None:
    if (target := Path(path).expanduser()).exists() and not overwrite:
        raise BpdiffError(f"{target} already exists. Choose another path, or pass overwrite=True to replace it.")
    with files.atomic(target) as scratch:
        scratch.write_bytes(tiff_of(channels, acquisition))
