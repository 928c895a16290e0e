"""A file of results for many media, which an interrupted job goes on with.

Each finished medium is kept in a small file, whose name is a digest of all that the result depends on. So the same
job finds it again, and no other job can mistake it for its own. When all are there, they are joined and removed.
"""

import dataclasses
import hashlib
import json
import shutil
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from bpdiff import files, resources
from bpdiff._version import __version__
from bpdiff.errors import BpdiffError
from bpdiff.inverse.invert import inversion_named, reconstruct
from bpdiff.inverse.request import Request
from bpdiff.inverse.result import Reasons, Result, warnings_of
from bpdiff.io.measurements import Measurements
from bpdiff.progress import progress_bar, say, ticker
from bpdiff.typing import Data, Image, Progress


def write_reconstructions(
    path: Path, measurements: Measurements, method: str, request: Request, pictures: Sequence[Path]
) -> None:
    """Writes reconstruction.h5 and `pictures` of the first media, and reports on each medium."""
    inversion = inversion_named(method, request)

    def work(rows: range, data: Data, progress: Progress) -> Result:
        return reconstruct(data, measurements.acquisition, inversion, request.after(rows.start), progress)

    file = ResultFile(path, "reconstruction", measurements, request, {"method": method}, pictures)
    file.write(work, resources.core_count(), "Inverting")


class ResultFile(NamedTuple):
    """The one writer of results. `own_records` go into the file, and `depends_on` is all else that would change it."""

    path: Path
    kind: str
    measurements: Measurements
    request: Request
    own_records: dict[str, Any]
    pictures: Sequence[Path]  # of the first media
    depends_on: str = ""

    @property
    def records(self) -> dict[str, Any]:
        of_data = {"acquisition": dataclasses.asdict(self.measurements.acquisition), "data": self.measurements.name}
        return of_data | self.own_records | self.request.record()

    @property
    def shared(self) -> dict[str, np.ndarray]:
        """The datasets that all media share."""
        acquisition = self.measurements.acquisition
        return {"x": acquisition.x, "y": acquisition.y} | self.request.arrays()

    def write(self, work: Callable[[range, Data, Progress], Result], at_once: int, label: str) -> None:
        """Does the `work` that is not yet done, writes the file and the pictures, and gives every medium's warnings."""
        folder, parts = self._unfinished_folder(), []
        truths = self.measurements.first_media(len(self.pictures))
        if folder.exists():
            say(f"Going on with the media that are finished, which are kept in {folder}.")
        with progress_bar(label, self.measurements.count, "media") as bar:
            for rows in self.measurements.chunks(at_once):
                data = self.measurements.data(rows)
                own = [folder / f"{row}-{_digest(values)}.h5" for row, values in zip(rows, data, strict=True)]
                if not all(map(_is_whole, own)):
                    with warnings.catch_warnings(record=True) as caught:
                        warnings.simplefilter("always", UserWarning)
                        result = work(rows, data, ticker(bar))
                        arrays = result.arrays()
                    warned = [str(warning.message) for warning in caught]
                    for place, (row, part) in enumerate(zip(rows, own, strict=True)):
                        pictured = (self.pictures[row], truths[row]) if row < len(self.pictures) else None
                        _keep(part, result, arrays, place, warned, pictured)
                _report(rows, own)
                parts += own
                bar.update(len(rows))
        by_medium = self._join(parts)
        shutil.rmtree(folder)
        for warning in warnings_of(by_medium):
            warnings.warn(warning, stacklevel=2)

    def _unfinished_folder(self) -> Path:
        job = json.dumps([__version__, files.FORMAT_VERSIONS[self.kind], self.records, self.depends_on]).encode()
        return self.path.with_name(f".{self.path.name}.unfinished-{_digest(job, *self.shared.values())}")

    def _join(self, parts: list[Path]) -> Reasons:
        """Writes the file and its pictures, and returns the reasons not to trust each medium."""
        drawn, reports, by_medium = [], [], []
        with files.write_hdf5(self.path, self.kind, **self.records) as file:
            file.update(self.shared)
            for row, part in enumerate(parts):
                with files.read_hdf5(part, "cache") as kept:
                    arrays = {name: kept[name][()] for name in files.record(kept, "arrays")}
                    drawn += [kept["picture"][()].tobytes()] if row < len(self.pictures) else []
                    reports.append(files.record(kept, "report"))
                    by_medium.append(files.record(kept, "reasons"))
                if (name := "density_samples") in arrays:  # a medium without them has the background's density
                    file.require_dataset(name, (len(parts), *arrays[name].shape[1:]), arrays[name].dtype, fillvalue=1)
                files.write_rows(file, len(parts), range(row, row + 1), arrays)
            file["trusted"] = [not reasons for reasons in by_medium]
            file["reports"], file["warnings"] = (
                np.array(texts, h5py.string_dtype()) for texts in (reports, ["\n".join(own) for own in by_medium])
            )
            files.remove_outdated(*self.pictures)
        for picture, png in zip(self.pictures, drawn, strict=False):
            with files.atomic(picture) as scratch:
                scratch.write_bytes(png)
        return by_medium


def _digest(*contents: bytes | np.ndarray) -> str:
    return hashlib.sha256(b"".join(np.asarray(content).tobytes() for content in contents)).hexdigest()[:16]


def _keep(
    part: Path,
    result: Result,
    of_all: dict[str, np.ndarray],
    place: int,
    warned: list[str],
    pictured: tuple[Path, Image | None] | None,
) -> None:
    """Writes the medium at this `place` of a result. `pictured` holds the path of its picture, and the truth."""
    from bpdiff.plots.figures import png_of

    arrays = {name: values[place : place + 1] for name, values in of_all.items()}
    lines = result.summary(place, pictured[1] if pictured else None)
    records: dict[str, Any] = {"arrays": list(arrays), "lines": lines, "warnings": warned}
    records |= {"report": result.reports[place], "reasons": list(result.reasons[place])}
    if pictured:
        lines[-1] += f", picture {pictured[0]}"
        arrays["picture"] = np.frombuffer(png_of(result.plot(pictured[1], index=place)), np.uint8)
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
            records.append({name: files.record(file, name) for name in ("lines", "warnings", "reasons")})
    for message in dict.fromkeys(message for record in records for message in record["warnings"]):
        warnings.warn(message, stacklevel=2)
    for row, record in zip(rows, records, strict=True):
        for line in (*record["lines"], "not trusted" if record["reasons"] else "trusted"):
            say(f"Medium {row}: {line}")
