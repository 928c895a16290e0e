"""A file of results for many media, which an interrupted job goes on with.

Each finished medium is kept in a small file, whose name is a digest of all that the result depends on. So the same
job finds it again, and no other job can mistake it for its own. When all are there, they are joined and removed.
Of a volume, the medium is also kept after each step of its fit.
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
from bpdiff.physics.acquisition import is_volume
from bpdiff.progress import progress_bar, say, ticker
from bpdiff.typing import Data, Image, Images, Progress

_SUFFIXES = {"picture": ".png", "stack": ".tif"}  # of the files beside a result, by their names in a medium's part


def write_reconstructions(
    path: Path, measurements: Measurements, method: str, request: Request, pictures: Sequence[Path]
) -> None:
    """Writes reconstruction.h5 and `pictures` of the first media, and reports on each medium."""
    inversion = inversion_named(method, request)

    def work(rows: range, data: Data, own: Request, progress: Progress) -> Result:
        return reconstruct(data, measurements.acquisition, inversion, own.after(rows.start), progress)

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
        axes = "xyz"[: acquisition.grid.dimensions]
        return {axis: getattr(acquisition, axis) for axis in axes} | self.request.arrays()

    def write(self, work: Callable[[range, Data, Request, Progress], Result], at_once: int, label: str) -> None:
        """Does the `work` that is not yet done, writes the file and the pictures, and gives every medium's warnings."""
        folder, parts, has_volumes = self._unfinished_folder(), [], is_volume(self.measurements.acquisition)
        truths = self.measurements.first_media(len(self.pictures))
        if folder.exists():
            say(f"Going on with the work that is kept in {folder}.")
        with progress_bar(label, self.measurements.count, "media") as bar:
            for rows in self.measurements.chunks(1 if has_volumes else at_once):
                data = self.measurements.data(rows)
                own = [folder / f"{row}-{_digest(values)}.h5" for row, values in zip(rows, data, strict=True)]
                if not all(map(_is_whole, own)):
                    with warnings.catch_warnings(record=True) as caught:
                        warnings.simplefilter("always", UserWarning)
                        checkpoint = _KeptMedium(own[0].with_suffix(".fit.h5")) if has_volumes else None
                        result = work(rows, data, dataclasses.replace(self.request, checkpoint=checkpoint), ticker(bar))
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
        drawn: dict[Path, bytes] = {}
        reports, by_medium = [], []
        with files.write_hdf5(self.path, self.kind, **self.records) as file:
            file.update(self.shared)
            for row, part in enumerate(parts):
                with files.read_hdf5(part, "cache") as kept:
                    arrays = {name: kept[name][()] for name in files.record(kept, "arrays")}
                    for name in kept.keys() & _SUFFIXES if row < len(self.pictures) else ():
                        drawn[self.pictures[row].with_suffix(_SUFFIXES[name])] = kept[name][()].tobytes()
                    reports.append(files.record(kept, "report"))
                    by_medium.append(files.record(kept, "reasons"))
                if (name := "density_samples") in arrays:  # a medium without them has the background's density
                    file.require_dataset(name, (len(parts), *arrays[name].shape[1:]), arrays[name].dtype, fillvalue=1)
                files.write_rows(file, len(parts), range(row, row + 1), arrays)
            file["trusted"] = [not reasons for reasons in by_medium]
            file["reports"], file["warnings"] = (
                np.array(texts, h5py.string_dtype()) for texts in (reports, ["\n".join(own) for own in by_medium])
            )
            files.remove_outdated(*(one.with_suffix(suffix) for one in self.pictures for suffix in _SUFFIXES.values()))
        for picture, content in drawn.items():
            with files.atomic(picture) as scratch:
                scratch.write_bytes(content)
        return by_medium


class _KeptMedium(NamedTuple):
    """The `Checkpoint` of a volume, whose one fit takes minutes."""

    path: Path

    def load(self) -> Images | None:
        if not _is_whole(self.path):
            return None
        with files.read_hdf5(self.path, "cache") as file:
            return np.asarray(file["images"][()])

    def save(self, stack: Images) -> None:
        with files.write_hdf5(self.path, "cache", arrays=["images"]) as file:
            file.create_dataset("images", data=stack, fletcher32=True)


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
    from bpdiff.plots.stacks import tiff_of

    arrays = {name: values[place : place + 1] for name, values in of_all.items()}
    lines = result.summary(place, pictured[1] if pictured else None)
    records: dict[str, Any] = {"arrays": list(arrays), "lines": lines, "warnings": warned}
    records |= {"report": result.reports[place], "reasons": list(result.reasons[place])}
    if pictured:
        lines[-1] += f", picture {pictured[0]}"
        arrays["picture"] = np.frombuffer(png_of(result.plot(pictured[1], index=place)), np.uint8)
        if is_volume(result.acquisition):
            lines[-1] += f", stack {pictured[0].with_suffix(_SUFFIXES['stack'])}"
            arrays["stack"] = np.frombuffer(tiff_of(result.volumes(place), result.acquisition), np.uint8)
    with files.write_hdf5(part, "cache", **records) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, fletcher32=True)


def _is_whole(part: Path) -> bool:
    """A part that the disk has damaged is made again."""
    try:
        with files.read_hdf5(part, "cache") as file:
            for name in {*files.record(file, "arrays"), *file.keys() & _SUFFIXES}:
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
