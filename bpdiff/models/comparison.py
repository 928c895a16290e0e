"""`compare`: several methods on the same media, in the paper's table and figure."""

import csv
import dataclasses
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bpdiff import files
from bpdiff.errors import BpdiffError, choice, require_finite, require_integer, require_positive
from bpdiff.inverse.invert import METHODS
from bpdiff.io.measurements import Measurements, paired
from bpdiff.media.blur import blur as blurred
from bpdiff.models.drawing import restrict_to
from bpdiff.models.model import Model
from bpdiff.models.sampling import SamplingOptions
from bpdiff.models.scoring import PICTURED, Estimator, score
from bpdiff.models.table_text import as_latex, on_one_line
from bpdiff.physics.acquisition import Acquisition
from bpdiff.physics.intensities import Intensities
from bpdiff.typing import Media

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Scores = dict[str, float | None]

_CSV_COLUMNS = ("rrmse", "rrmse_stderr", "rrmse_median", "melr", "crps", "sinkhorn_cost", "coverage")
# The paper's columns: the heading, the key of the score, and the factor by which it is shown.
_PAPER_COLUMNS = (
    ("RRMSE (%)", "rrmse", 100),
    ("MELR (×100)", "melr", 100),
    ("SD", "sinkhorn_cost", 1),
    ("CRPS (×10000)", "crps", 1e4),
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Mapping[str, Scores]):
    """The result of `compare`. `table[name]` has that method's scores, with the keys of `evaluate`.

    Attributes:
        blur: the standard deviation, in pixels, of the Gaussian on every estimate and on the truth.
        acquisition: of the data.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[1, 2])
        >>> eta = np.pad(np.full((6, 6), 0.3), 5)
        >>> table = bpdiff.compare({"half": eta / 2}, bpdiff.simulate(eta, ring), eta, acquisition=ring)
        >>> print(list(table), f"{table['half']['rrmse']:.0%}")
        ['half'] 50%
    """

    _scores: dict[str, Scores]
    _estimates: dict[str, Media]
    _truths: Media
    blur: float
    acquisition: Acquisition

    def __getitem__(self, name: str) -> Scores:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def to_csv(self, path: files.PathLike | None = None, *, overwrite: bool = False) -> str:
        """One row a method, as fractions. The text is returned, and also written where a `path` is given."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["method", *_CSV_COLUMNS])
        for name, scores in zip(map(on_one_line, self), self.values(), strict=True):
            inert = f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name  # or a spreadsheet runs it
            writer.writerow([inert, *(_number(scores.get(key), 1, ".6g", "") for key in _CSV_COLUMNS)])
        return _written(text.getvalue(), path, overwrite)

    def to_latex(self, path: files.PathLike | None = None, *, overwrite: bool = False) -> str:
        """A `tabular` with the paper's columns, which needs no package. It is returned and written as by `to_csv`."""
        heading, *rows = (" & ".join(as_latex(cell) for cell in row) for row in self._cells())
        lines = [r"\begin{tabular}{lrrrr}", r"\hline", heading + r" \\", r"\hline", *(row + r" \\" for row in rows)]
        return _written("\n".join([*lines, r"\hline", r"\end{tabular}", ""]), path, overwrite)

    def plot(self, *, index: int = 0, zoom: tuple[int, int] | None = None) -> "Figure":
        """The truth and one estimate a method on one colour scale, with a zoom into each and its error.

        Args:
            index: of the medium, among the first 16.
            zoom: the row and the column of the zoom's centre. By default it is where the methods err most.
        """
        from bpdiff.plots.comparison import plot_comparison

        require_integer("index", index, 0, len(self._truths) - 1)
        for pixel in () if zoom is None else zoom:
            require_integer("The row or the column of the zoom", pixel, 0, self.acquisition.grid_size - 1)
        return plot_comparison({name: own[index] for name, own in self._estimates.items()}, self._truths[index], zoom)

    def __repr__(self) -> str:
        rows = self._cells()
        width = max(len(row[0]) for row in rows)
        return "\n".join(name.ljust(width) + "".join(f"{cell:>15}" for cell in cells) for name, *cells in rows)

    def _cells(self) -> list[list[str]]:
        rows = [
            [on_one_line(name), *(_number(scores[key], factor, ".3f", "--") for _, key, factor in _PAPER_COLUMNS)]
            for name, scores in self.items()
        ]
        return [["Method", *(heading for heading, _, _ in _PAPER_COLUMNS)], *rows]


def compare(
    methods: Mapping[str, Model | str | ArrayLike],
    data: ArrayLike | Intensities,
    eta: ArrayLike,
    *,
    acquisition: Acquisition | None = None,
    num_samples: int = 4,
    seed: int = 0,
    blur: float = 0.5,
) -> Comparison:
    """Scores several methods on the same media, with the same blur on every estimate and on the truth.

    Args:
        methods: by the name that each has in the table. Each is a `Model`, the name of a method of `invert`, or an
            array of estimates (..., y, x) or of samples (..., sample, y, x). An array counts as unblurred.
        data: complex, (..., frequency, receiver, source).
        eta: the true media, unblurred, (..., y, x).
        acquisition: of the data; by default that of the first model, or else the paper's.
        num_samples: that a model draws of each medium.
        seed: of those samples.
        blur: in pixels. The paper has 0.5. A model's own blur, if it differs, is undone first.

    Examples:
        >>> ring = bpdiff.Acquisition(grid_size=16, frequencies=[2])
        >>> eta = bpdiff.random_media("squares", 2, grid_size=16)
        >>> methods = {"FBP": "fbp", "faint": 0.9 * eta}
        >>> table = bpdiff.compare(methods, bpdiff.simulate(eta, ring), eta, acquisition=ring)
        >>> print(f"{table['faint']['rrmse']:.0%}")
        10%
    """
    if not isinstance(methods, Mapping) or not methods:
        raise BpdiffError("The methods are not a table of one or more. Give one such as {'mine': model, 'FWI': 'fwi'}.")
    of_models = (method.acquisition for method in methods.values() if isinstance(method, Model))
    measurements = paired(eta, data, acquisition or next(of_models, Acquisition()))
    return compare_on(methods, measurements, SamplingOptions(num_samples, seed), blur, np.shape(eta)[:-2])


def compare_on(
    methods: Mapping[str, Any],
    measurements: Measurements,
    options: SamplingOptions,
    blur: float,
    batch: tuple[int, ...],
) -> Comparison:
    """`batch` is the shape in which the user has the media. Every method is checked before any of them is run."""
    require_positive("The blur", blur, or_zero=True)
    truths = blurred(measurements.media(range(min(measurements.count, PICTURED))), blur)
    checked = {str(name): _checked(str(name), method, measurements, batch) for name, method in methods.items()}
    scores, estimates = {}, {}
    for name, method in checked.items():
        card, estimates[name], _ = score(method, measurements, options, blur)
        scores[name] = card.summary()
    return Comparison(scores, estimates, truths, blur, measurements.acquisition)


def _checked(name: str, method: Any, measurements: Measurements, batch: tuple[int, ...]) -> Estimator:
    if isinstance(method, Model):
        restrict_to(method, measurements)
        return method
    if isinstance(method, str):
        return choice(f"classical method for {name!r} (open a model with load_model):", method, METHODS)
    images, grid = np.asarray(method), measurements.acquisition.grid.shape
    if images.dtype.kind not in "biuf":
        raise BpdiffError(
            f"{name!r} is a {type(method).__name__} of {images.dtype} values. Give a model, the name of a classical "
            "method, or an array of real, unblurred images."
        )
    if images.shape[-2:] != grid or batch not in (images.shape[:-2], images.shape[:-3]) or not images.size:
        raise BpdiffError(
            f"{name!r} has shape {images.shape}, and the media have {batch + grid}. Give one estimate for each medium "
            "in that shape, or samples along one more axis before the last two."
        )
    require_finite(f"the images of {name!r}", images)
    return images.reshape(measurements.count, -1, *grid).astype(np.float32)


def _number(value: float | None, factor: float, style: str, missing: str) -> str:
    return missing if value is None else format(factor * value, style)


def _written(text: str, path: files.PathLike | None, overwrite: bool) -> str:
    if path is not None:
        target = Path(path).expanduser()
        if target.exists() and not overwrite:
            raise BpdiffError(f"{target} already exists. Choose another path, or pass overwrite=True to replace it.")
        files.write_text(target, text)
    return text
