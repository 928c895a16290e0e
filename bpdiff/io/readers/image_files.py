"""Media from pictures. Black or transparent is η = 0, white is η = 1, and the top is at the largest y."""

import io
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import PIL.ImageOps
from jaxtyping import Float
from PIL import TiffImagePlugin as tiff

from bpdiff import files, resources
from bpdiff.errors import BpdiffError, require_finite
from bpdiff.io.readers.arrays import MAX_VALUES
from bpdiff.media.resize import resize

MAX_IMAGE_SIDE = 8192

Tags = Mapping[int, Any]

# From the TIFF 6.0 specification.
_UNSIGNED, _SIGNED, _FLOAT = 1, 2, 3  # SampleFormat
_SAMPLE_NAMES = {_UNSIGNED: "unsigned integers", _SIGNED: "signed integers", _FLOAT: "floating-point numbers"}
_WHITE_IS_ZERO = 0  # PhotometricInterpretation
_UNCOMPRESSED = 1  # Compression
_NEW_SUBFILE_TYPE, _THUMBNAIL_OR_MASK = 254, 0b101  # a tag, and its bits for a page that is no image of its own

_WHITE_OF_16_BITS = 2**16 - 1
_REMEDY = "Save the values of η as a .npy array, or as an uncompressed TIFF of 32-bit floats with 0 for black."


def read_images(path: Path, grid_size: int) -> Float[np.ndarray, "medium n n"]:
    """One medium a page, each padded to a square and resized.

    White is the largest integer of the pixels' type. Floating-point pixels are η itself.
    """
    media: list[np.ndarray] = []
    peak_of_32_bits = 0.0
    with files.reading(path), _open(path) as opened:
        for tags in _pages(opened, path):
            _require_readable(opened, tags, path)
            if (len(media) + 1) * grid_size**2 > MAX_VALUES:
                raise BpdiffError(f"The pages of {path} exceed {MAX_VALUES:,} values. Split it into several files.")
            values = _brightness(PIL.ImageOps.exif_transpose(opened), tags, path)
            require_finite(str(path), values)
            media.append(resize(values[::-1], grid_size))
            if opened.mode == "I" and _samples(tags)[1] == 32:
                peak_of_32_bits = max(peak_of_32_bits, float(np.abs(values).max()) * _white(tags))
    if 0 < round(peak_of_32_bits) <= _WHITE_OF_16_BITS:  # programs widen 8 and 16 bits to 32 without rescaling
        raise BpdiffError(
            f"{path} holds 32-bit integers that reach only {peak_of_32_bits:,.0f}, so it is unclear which value is "
            f"white: by their type, all of it is black. {_REMEDY}"
        )
    return np.stack(media)


def _open(path: Path) -> PIL.Image.Image:
    """Opens an image from a copy in memory, since Pillow mistakes a failed read for damage or the end of a TIFF."""
    resources.require_memory(f"Reading {path}", 2 * path.stat().st_size, "Split it into several files.")
    content = path.read_bytes()
    if content.startswith(b"MM\0+"):
        raise BpdiffError(f"{path} is a big-endian BigTIFF, a kind that bpdiff does not read. {_REMEDY}")
    try:
        return PIL.Image.open(io.BytesIO(content))
    except PIL.Image.DecompressionBombError:
        raise _too_large(path, "too many pixels") from None
    except PIL.UnidentifiedImageError:
        tags = _first_tiff_tags(content)
        if tiff.STRIPOFFSETS in tags or tiff.TILEOFFSETS in tags:  # its description is intact
            raise _unreadable_pixels(path, tags) from None
        raise ValueError("it is neither an array file nor an image") from None


def _first_tiff_tags(content: bytes) -> Tags:
    """The first page's tags in a TIFF that Pillow cannot open. There are none if the file is no TIFF."""
    if content[:4] not in tiff.PREFIXES:
        return {}
    is_big_tiff = content[2:3] == b"+"
    directory, file = tiff.ImageFileDirectory_v2(content[: 16 if is_big_tiff else 8]), io.BytesIO(content)
    file.seek(directory.next)
    directory.load(file)
    return dict(directory)


def _pages(opened: PIL.Image.Image, path: Path) -> Iterator[Tags]:
    """Turns `opened` to each page in turn, and gives its TIFF tags, if any."""
    count, description = 0, str(getattr(opened, "tag_v2", {}).get(tiff.IMAGEDESCRIPTION, ""))
    # The further frames of a camera's JPEG, which Pillow calls MPO, are previews and depth maps.
    for number in range(1) if opened.format == "MPO" else itertools.count():
        if number and not _turn_to(opened, number, path):
            break
        tags = dict(getattr(opened, "tag_v2", {}))
        if not tags.get(_NEW_SUBFILE_TYPE, 0) & _THUMBNAIL_OR_MASK:
            count += 1
            yield tags
    if not count:
        raise BpdiffError(f"{path} holds only thumbnails or masks. Give the file with the image itself.")
    if (stated := re.match(r"ImageJ=.*?\nimages=(\d+)", description, re.DOTALL)) and int(stated[1]) > count:
        raise BpdiffError(
            f"{path} is an ImageJ stack of {stated[1]} images, and lists only {count} as pages. "
            "Save it as smaller stacks, or as a .npy array."
        )


def _turn_to(opened: PIL.Image.Image, number: int, path: Path) -> bool:
    """Seeks to the page with this `number`, and returns whether it exists."""
    if not isinstance(opened, tiff.TiffImageFile):
        exists = number < getattr(opened, "n_frames", 1)
        if exists:
            opened.seek(number)
        return exists
    if not opened.tag_v2.next:  # Pillow's own count of pages ends silently where a file is cut short
        return False
    try:
        opened.seek(number)
    except SyntaxError as error:
        if "pixel mode" in str(error):
            raise _unreadable_pixels(path, dict(opened.tag_v2)) from None
        raise
    return True


def _require_readable(page: PIL.Image.Image, tags: Tags, path: Path) -> None:
    if max(page.size) > MAX_IMAGE_SIDE:
        raise _too_large(path, f"{page.size[0]}×{page.size[1]} pixels")
    is_big_endian = isinstance(page, tiff.TiffImageFile) and page.tag_v2.prefix == tiff.MM
    if is_big_endian and page.mode in ("I", "F") and tags.get(tiff.COMPRESSION, _UNCOMPRESSED) != _UNCOMPRESSED:
        raise _unreadable_pixels(path, tags, ", compressed and big-endian")  # Pillow would swap their bytes twice


def _brightness(image: PIL.Image.Image, tags: Tags, path: Path) -> Float[np.ndarray, "rows columns"]:
    sample_format, bits = _samples(tags)
    if image.mode[0] not in "IF" and sample_format != _SIGNED:
        return (np.asarray(image.convert("RGBA").convert("LA"), np.float32) / 255).prod(axis=-1)
    pixels = np.asarray(image)
    is_inverted = tags.get(tiff.PHOTOMETRIC_INTERPRETATION) == _WHITE_IS_ZERO  # Pillow undoes it only up to 8 bits
    if image.mode == "F":
        if is_inverted:
            raise _unreadable_pixels(path, tags)
        return pixels.astype(np.float32)
    if bits in (8, 32):  # Pillow takes all 8-bit integers as unsigned, and all 32-bit ones as signed
        pixels = pixels.view(f"{'i' if sample_format == _SIGNED else 'u'}{bits // 8}")
    values = pixels.astype(np.float32) / np.float32(_white(tags))
    if "transparency" in image.info:
        values[pixels == image.info["transparency"]] = 0
    return 1 - values if is_inverted else values


def _samples(tags: Tags) -> tuple[int, int]:
    """The SampleFormat and the bits of a value. Outside TIFF, integers of more than 8 bits have 16."""
    return tags.get(tiff.SAMPLEFORMAT, (_UNSIGNED,))[0], tags.get(tiff.BITSPERSAMPLE, (16,))[0]


def _white(tags: Tags) -> int:
    sample_format, bits = _samples(tags)
    return 2 ** (bits - (sample_format == _SIGNED)) - 1


def _unreadable_pixels(path: Path, tags: Tags, detail: str = "") -> BpdiffError:
    sample_format, bits = _samples(tags)
    pixels = f"{bits}-bit {_SAMPLE_NAMES.get(sample_format, 'complex or untyped values')}{detail}"
    if (channels := tags.get(tiff.SAMPLESPERPIXEL, 1)) > 1:
        pixels += f" in {channels} channels"
    if tags.get(tiff.PHOTOMETRIC_INTERPRETATION) == _WHITE_IS_ZERO:
        pixels += " with 0 for white"
    return BpdiffError(f"{path} is a TIFF of {pixels}, a kind that bpdiff does not read. {_REMEDY}")


def _too_large(path: Path, size: str) -> BpdiffError:
    return BpdiffError(f"{path} has {size}, and the limit is {MAX_IMAGE_SIDE} a side. Shrink it.")
