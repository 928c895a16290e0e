"""A data set: a folder with `dataset.json` and numbered parts for each split, each written atomically.

A part's content depends on the recipe and its number alone, up to the solver's tolerance where that is a GPU's. So any
processes can fill the folder in any order.
"""

import dataclasses
import functools
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from bpdiff import files, resources
from bpdiff.errors import BpdiffError, choice
from bpdiff.io.datasets.data_file import bytes_per_medium, write_data_file
from bpdiff.io.datasets.media_source import MediaSource, media_source
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.datasets.rows import read_rows
from bpdiff.io.measurements import Indices, Measurements, Reader
from bpdiff.media.families import SPLITS
from bpdiff.progress import progress_bar

MANIFEST = "dataset.json"
_PART_SIZE = 32


@dataclasses.dataclass(frozen=True)
class _Part:
    path: Path
    split: str
    indices: range


def _parts(folder: Path, counts: dict[str, int], size: int) -> list[_Part]:
    return [
        _Part(folder / split / f"{start // size:06d}.h5", split, range(start, min(start + size, counts[split])))
        for split in SPLITS
        for start in range(0, counts[split], size)
    ]


def generate(
    recipe: Recipe,
    folder: Path,
    shard: tuple[int, int] = (0, 1),
    show_progress: bool = True,
    source: MediaSource | None = None,
) -> int:
    """Writes the missing parts of shard i of N, and returns how many parts of all shards are still missing."""
    source = source or media_source(recipe)
    content: dict[str, Any] = {
        "recipe": dataclasses.asdict(recipe),
        "counts": source.counts,
        "checksum": source.checksum,
        "digest of the media": source.digest,
    }
    manifest = content | {"part_size": _PART_SIZE, "shards": shard[1]}
    is_new = not (folder / MANIFEST).exists()
    if not is_new:
        manifest = files.read_json(folder / MANIFEST, "data set")
        with files.reading(folder / MANIFEST):
            stored = manifest | {"recipe": dataclasses.asdict(Recipe.from_dict(manifest["recipe"]))}
        if changed := files.differences(stored, content):
            raise BpdiffError(
                f"{folder} holds another data set: {'; '.join(changed)}. Choose another folder, or to finish that one, "
                "run `bpdiff generate` on it without --config."
            )
    elif folder.exists() and any(path.name not in (MANIFEST, *SPLITS) for path in folder.glob("[!.]*")):
        raise BpdiffError(f"{folder} holds other files. Choose an empty or new folder for the data set.")
    parts = _parts(folder, source.counts, manifest["part_size"])
    mine = parts[shard[0] :: shard[1]]
    missing = [part for part in mine if not part.path.exists()]
    total, remaining = (sum(len(part.indices) for part in group) for group in (mine, missing))
    resources.require_disk(folder, remaining * bytes_per_medium(recipe.acquisition))
    if is_new:
        files.write_json(folder / MANIFEST, "data set", manifest)

    with progress_bar("Simulating", total, "media", total - remaining, show_progress and bool(missing)) as bar:

        def make(part: _Part, rows: range) -> tuple[np.ndarray, np.ndarray]:
            media, scatterers = source.stacked(part.split, (part.indices[row] for row in rows))
            data = recipe.data_of(scatterers)
            bar.update(len(rows))
            return media, data

        for part in missing:
            origin = content["recipe"] | {"split": part.split, "first_index": part.indices.start}
            write_data_file(part.path, recipe.acquisition, len(part.indices), functools.partial(make, part), origin)
    return missing_parts(folder)


def find_data_set(path: Path) -> Path | None:
    """The data set at `path`, or the one inside the work directory there."""
    return next((folder for folder in (path, path / "data") if (folder / MANIFEST).exists()), None)


def missing_parts(folder: Path) -> int:
    manifest = files.read_json(folder / MANIFEST, "data set")
    return sum(not part.path.exists() for part in _parts(folder, manifest["counts"], manifest["part_size"]))


def missing_media(recipe: Recipe, folder: Path) -> int:
    if (folder / MANIFEST).exists():
        return missing_parts(folder) * _PART_SIZE
    return sum(media_source(recipe).counts.values())


def describe_counts(folder: Path) -> str:
    counts = files.read_json(folder / MANIFEST, "data set")["counts"]
    return ", ".join(f"{count:,} {split}" for split, count in counts.items())


def read_recipe(folder: Path) -> Recipe:
    with files.reading(folder / MANIFEST):
        return Recipe.from_dict(files.read_json(folder / MANIFEST, "data set")["recipe"])


def open_split(folder: Path, split: str) -> Measurements:
    split = choice("split", split, SPLITS)
    manifest = files.read_json(folder / MANIFEST, "data set")
    size, shards = manifest["part_size"], manifest["shards"]
    numbered = [item for item in enumerate(_parts(folder, manifest["counts"], size)) if item[1].split == split]
    if not numbered:
        raise BpdiffError(f"{folder} holds no {split} media. Choose another --split, or generate some.")
    if absent := sorted({number % shards for number, part in numbered if not part.path.exists()}):
        command = f"bpdiff generate --output {shlex.quote(str(folder))}"
        if shards == 1:
            raise BpdiffError(f"The data set {folder} is incomplete. Finish it with: {command}")
        raise BpdiffError(
            f"The data set {folder} lacks shard {', '.join(f'{index}/{shards}' for index in absent)}. "
            f"Make each with a command like: {command} --shard {absent[0]}/{shards}"
        )

    def reader(name: str) -> Reader:
        def read(indices: Indices) -> np.ndarray:
            places = (divmod(int(index), size) for index in indices)
            return read_rows(name, [(numbered[part][1].path, row) for part, row in places])

        return read

    acquisition, count = read_recipe(folder).acquisition, manifest["counts"][split]
    return Measurements(str(folder / split), acquisition, count, reader("data"), reader("eta"))
