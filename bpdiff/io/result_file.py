"""A file of results for many media, which an interrupted job goes on with.

Each finished medium is kept in a small file, whose name is a digest of all that the result depends on. So the same
job finds it again, and no other job can mistake it for its own. When all are there, they are joined and removed.
"""

import hashlib
import json
import shutil
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np

from bpdiff import files
from bpdiff._version import __version__
from bpdiff.errors import BpdiffError
from bpdiff.inverse.result import Doubts, warnings_of
from bpdiff.io.measurements import Measurements
from bpdiff.progress import say
from bpdiff.typing import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Finished(NamedTuple):
    """The results of a few consecutive media."""

    arrays: dict[str, np.ndarray]  # with a first axis for those media
    reports: Sequence[str]  # of each
    doubts: Doubts
    lines: Sequence[Sequence[str]]  # what to say of each
    picture: Callable[[int], "Figure"]  # of each, by its place among them


class Batch(NamedTuple):
    """`records` and `shared` go into the file as they are. `depends_on` is all else that would change the results."""

    path: Path
    kind: str
    records: dict[str, Any]
    shared: dict[str, np.ndarray]
    pictures: Sequence[Path]  # of the first media
    depends_on: str = ""

    def write(
        self, measurements: Measurements, work: Callable[[range, Data], Finished], at_once: int, bar: Any
    ) -> None:
        """Does the `work` that is not yet done, writes the file and the pictures, and gives every medium's warnings."""
        folder, parts = self._unfinished_folder(), []
        if folder.exists():
            say(f"Going on with the media that are finished, which are kept in {folder}.")
        for rows in measurements.chunks(at_once):
            data = measurements.data(rows)
            own = [folder / f"{row}-{_digest(values)}.h5" for row, values in zip(rows, data, strict=True)]
            if not all(map(_is_whole, own)):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", UserWarning)
                    finished = work(rows, data)
                warned = [str(warning.message) for warning in caught]
                for place, (row, part) in enumerate(zip(rows, own, strict=True)):
                    _keep(part, finished, place, warned, row < len(self.pictures))
            _report(rows, own)
            parts += own
            bar.update(len(rows))
        doubts = self._join(parts)
        shutil.rmtree(folder)
        for warning in warnings_of(doubts):
            warnings.warn(warning, stacklevel=2)

    def _unfinished_folder(self) -> Path:
        job = json.dumps([__version__, files.FORMAT_VERSIONS[self.kind], self.records, self.depends_on]).encode()
        return self.path.with_name(f".{self.path.name}.unfinished-{_digest(job, *self.shared.values())}")

    def _join(self, parts: list[Path]) -> Doubts:
        """Writes the file and its pictures, and returns the reasons to doubt each medium."""
        drawn, reports, doubts = [], [], []
        with files.write_hdf5(self.path, self.kind, **self.records) as file:
            file.update(self.shared)
            for row, part in enumerate(parts):
                with files.read_hdf5(part, "cache") as kept:
                    arrays = {name: kept[name][()] for name in files.record(kept, "arrays")}
                    drawn += [kept["picture"][()].tobytes()] if row < len(self.pictures) else []
                    reports.append(files.record(kept, "report"))
                    doubts.append(files.record(kept, "doubts"))
                files.write_rows(file, len(parts), range(row, row + 1), arrays)
            file["trusted"] = [not reasons for reasons in doubts]
            file["reports"], file["warnings"] = (
                np.array(texts, h5py.string_dtype()) for texts in (reports, ["\n".join(own) for own in doubts])
            )
            files.remove_outdated(*self.pictures)
        for picture, png in zip(self.pictures, drawn, strict=False):
            with files.atomic(picture) as scratch:
                scratch.write_bytes(png)
        return doubts


def _digest(*contents: bytes | np.ndarray) -> str:
    return hashlib.sha256(b"".join(np.asarray(content).tobytes() for content in contents)).hexdigest()[:16]


def _keep(part: Path, finished: Finished, place: int, warned: list[str], with_picture: bool) -> None:
    from bpdiff.plots.figures import png_of

    arrays = {name: values[place : place + 1] for name, values in finished.arrays.items()}
    records: dict[str, Any] = {"arrays": list(arrays), "lines": list(finished.lines[place]), "warnings": warned}
    records |= {"report": finished.reports[place], "doubts": list(finished.doubts[place])}
    if with_picture:
        arrays["picture"] = np.frombuffer(png_of(finished.picture(place)), np.uint8)
    with files.write_hdf5(part, "cache", **records) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, fletcher32=True)


def _is_whole(part: Path) -> bool:
    """A part that the disk has damaged is made again."""
    try:
        with files.read_hdf5(part, "cache") as file:
            for name in {*files.record(file, "arrays"), *{"picture"} & file.keys()}:
                file[name][()]  # HDF5 compares the checksum
    except BpdiffError:
        return False
    return True


def _report(rows: range, parts: list[Path]) -> None:
    """Says what was found of these media, from their files, so that a resumed job repeats it for those it skips."""
    records = []
    for part in parts:
        with files.read_hdf5(part, "cache") as file:
            records.append({name: files.record(file, name) for name in ("lines", "warnings", "doubts")})
    for message in dict.fromkeys(message for record in records for message in record["warnings"]):
        warnings.warn(message, stacklevel=2)
    for row, record in zip(rows, records, strict=True):
        for line in (*record["lines"], f"Medium {row}: {'not trusted' if record['doubts'] else 'trusted'}"):
            say(line)
