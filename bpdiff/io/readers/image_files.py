"""Media from pictures. Black or transparent is η = 0, white is η = 1, and the top is at the largest y."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import PIL.ExifTags
import PIL.Image
import PIL.ImageOps
import PIL.ImageSequence
import tifffile
from jaxtyping import Float

from bpdiff import files, resources
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.io.readers.arrays import MAX_VALUES
from bpdiff.media.collection import require_one_colour
from bpdiff.media.resize import resize

MAX_IMAGE_SIDE = 8192

Picture = Float[np.ndarray, "rows columns"]

_GREY = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE)
_WHITE_OF_16_BITS = 2**16 - 1
_REMEDY = "Save the values of η as a .npy array, or as an uncompressed TIFF of 32-bit floats with 0 for black."


def read_images(path: Path, grid_size: int) -> Float[np.ndarray, "medium n n"]:
    """One medium a page, each padded to a square and resized."""
    media: list[np.ndarray] = []
    for values in read_pictures(path):
        if (len(media) + 1) * grid_size**2 > MAX_VALUES:
            raise BpdiffError(f"The pages of {path} exceed {MAX_VALUES:,} values. Split it into several files.")
        media.append(resize(values, grid_size))
    return np.stack(media)


def read_pictures(path: Path, takes_colour: bool = True) -> Iterator[Picture]:
    """The pages at their own sizes. White is the largest integer of the pixels' type, and floating-point ones are η."""
    values = None
    with files.reading(path):
        resources.require_memory(f"Reading {path}", 2 * path.stat().st_size, "Split it into several files.")
        # From a copy in memory, since the libraries take a failed read for damage or for the end of a stack.
        for values in _pictures(io.BytesIO(path.read_bytes()), path, takes_colour):
            require_finite(str(path), values)
            yield values[::-1]
    if values is None:
        raise BpdiffError(f"{path} holds only thumbnails or masks. Give the file with the image itself.")


def _pictures(content: io.BytesIO, path: Path, takes_colour: bool) -> Iterator[Picture]:
    """A grey TIFF is a stack of numbers, which tifffile reads. Pillow reads every other picture."""
    if content.getbuffer()[:2] in (b"II", b"MM"):
        with tifffile.TiffFile(content) as stack:
            _require_whole(stack)
            if stack.pages.first.photometric in _GREY and stack.pages.first.samplesperpixel == 1:
                for series in stack.series:
                    if not (series.keyframe.is_reduced or series.keyframe.is_mask):
                        yield from _grey_pages(series, path)
                return
    try:
        opened = PIL.Image.open(content)
    except PIL.Image.DecompressionBombError:
        raise _too_large(path, "too many pixels") from None
    except PIL.UnidentifiedImageError:
        raise ValueError("it is neither an array file nor an image") from None
    # The further frames of a camera's JPEG, which Pillow calls MPO, are previews and depth maps.
    for frame in [opened] if opened.format == "MPO" else PIL.ImageSequence.Iterator(opened):
        _require_small(frame.size, path)
        if not takes_colour and PIL.Image.getmodebase(frame.mode) != "L":
            colours = np.asarray(frame.convert("RGBA"), np.float32)
            require_one_colour(colours[..., :3] * colours[..., 3:], str(path))
        yield _brightness(PIL.ImageOps.exif_transpose(frame))


def _require_whole(stack: tifffile.TiffFile) -> None:
    """tifffile ends its list of pages silently where a file is cut short. The last page of a whole one points to 0."""
    stack.filehandle.seek(stack.pages.next_page_offset or 0)
    if stack.filehandle.read(stack.tiff.offsetsize) != bytes(stack.tiff.offsetsize):
        raise ValueError("its last page points to one that is missing")


def _grey_pages(series: tifffile.TiffPageSeries, path: Path) -> Iterator[Picture]:
    page = series.keyframe
    _require_small((page.imagewidth, page.imagelength), path)
    resources.require_memory(f"Reading {path}", 2 * series.nbytes, "Split it into several files.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise BpdiffError(f"The compression of {path} needs the package imagecodecs. Run: pip install imagecodecs")
    pixels, is_inverted = series.asarray(), page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    if pixels.dtype.kind == "c" or (pixels.dtype.kind == "f" and is_inverted):
        raise BpdiffError(f"{path} holds complex values, or floating-point ones with 0 for white. {_REMEDY}")
    white = 1 if pixels.dtype.kind == "f" else 2 ** (page.bitspersample - (pixels.dtype.kind == "i")) - 1
    if white > _WHITE_OF_16_BITS and 0 < (peak := np.abs(pixels).max()) <= _WHITE_OF_16_BITS:
        raise BpdiffError(  # programs widen 8 and 16 bits to 32 without rescaling
            f"{path} holds {page.bitspersample}-bit integers that reach only {peak:,}, so it is unclear which value is "
            f"white: by their type, all of it is black. {_REMEDY}"
        )
    for values in pixels.reshape(-1, page.imagelength, page.imagewidth):
        brightness = (values / white).astype(np.float32)
        image = PIL.Image.fromarray(1 - brightness if is_inverted else brightness)
        image.getexif()[PIL.ExifTags.Base.Orientation] = int(page.tags.valueof("Orientation", 1))
        yield np.asarray(PIL.ImageOps.exif_transpose(image))


def _brightness(image: PIL.Image.Image) -> Picture:
    if image.mode[0] not in "IF":
        return (np.asarray(image.convert("RGBA").convert("LA"), np.float32) / 255).prod(axis=-1)
    pixels = np.asarray(image)
    values = pixels.astype(np.float32) / np.float32(1 if image.mode == "F" else _WHITE_OF_16_BITS)
    return np.where(pixels == image.info.get("transparency"), np.float32(0), values)


def _require_small(size: tuple[int, int], path: Path) -> None:
    if max(size) > MAX_IMAGE_SIDE:
        raise _too_large(path, f"{size[0]}×{size[1]} pixels")


def _too_large(path: Path, size: str) -> BpdiffError:
    return BpdiffError(f"{path} has {size}, and the limit is {MAX_IMAGE_SIDE} a side. Shrink it.")
