"""Tables of numbers from text files, as instruments, editors and spreadsheets save them."""

import array
import codecs
import dataclasses
import io
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from bpdiff import files
from bpdiff.errors import BpdiffError

MAX_TEXT_BYTES = 256 * 2**20
_MAX_LINE = 10_000  # characters
_MAX_HEADER_LINES = 1000
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)", re.I | re.A)
_TO_PYTHON = str.maketrans("dD,", "ee.")
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\ufeff": None, "\x1a": None, '"': None})
_SEPARATORS = (";", "\t", ",", None)  # None: any white space


@dataclasses.dataclass(frozen=True)
class Table:
    """`header` holds the lines above the numbers. `names` are the last one's words, if it has one a column."""

    path: Path
    values: Float[np.ndarray, "row column"]
    lines: Int[np.ndarray, " row"]
    header: tuple[str, ...]
    names: tuple[str, ...]

    def refuse(self, row: int, problem: str) -> BpdiffError:
        return BpdiffError(f"{self.path}, line {self.lines[row]}: {problem}")

    def whole_numbers(self, column: int, what: str, least: int, most: int) -> Int[np.ndarray, " row"]:
        values = self.values[:, column]
        if (bad := np.flatnonzero(~((values >= least) & (values <= most) & (values == np.round(values))))).size:
            raise self.refuse(bad[0], f"the {what} is {values[bad[0]]:g}. Give a whole number from {least} to {most}.")
        return values.astype(int)

    def distinct_rows(self, keys: Int[np.ndarray, " row"]) -> Int[np.ndarray, " kept"]:
        """One row for each key. A repeated key must repeat its values."""
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        earlier = self.values[first[group]]
        agree = ((self.values == earlier) | (np.isnan(self.values) & np.isnan(earlier))).all(1)
        if (conflicts := np.flatnonzero(~agree)).size:
            raise self.refuse(
                conflicts[0],
                f"it repeats the frequency, source and receiver of line {self.lines[first[group[conflicts[0]]]]} "
                "with other values. Keep one of the two.",
            )
        return first


def read_text(path: Path) -> str | None:
    """Decoded from UTF-8, UTF-16 or Windows-1252, with LF line ends. None if the file is not text."""
    with files.reading(path):
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise BpdiffError(
                f"{path} has {size:,} bytes, and the limit for text is {MAX_TEXT_BYTES:,}. Save it as an .npz array."
            )
        raw = path.read_bytes()
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = raw.decode("utf-16")
        elif raw[:2].count(0) == 1:
            text = raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
        else:
            try:
                text = raw.decode("utf-8-sig")
            except UnicodeDecodeError:
                text = raw.decode("cp1252", "replace")
    return None if "\0" in text else re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def read_table(path: Path) -> Table | None:
    """None if the file is not text, or holds no row of four numbers or more."""
    text = read_text(path)
    if text is None:
        return None
    header: list[str] = []
    numbers, lines, lengths = array.array("d"), array.array("q"), set()
    separator, width, cells = None, 0, [""]
    for number, whole in enumerate(io.StringIO(text), 1):
        if len(whole) > _MAX_LINE:
            raise BpdiffError(f"{path}, line {number}: it has over {_MAX_LINE:,} characters. Give one value a row.")
        line = _plain(whole)
        if not line or (width and line[0] in "#%"):
            continue
        if not width:
            separator, width = _layout(line)
        if not width:
            header.append(line)
            if len(header) > _MAX_HEADER_LINES:
                return None
            continue
        if header and line == header[-1]:  # files joined end to end
            continue
        lengths.add(len(cells[-1].strip().lstrip("+-")) if lines else None)
        cells = line.split(separator)
        numbers.extend(_row(cells, width, f"{path}, line {number}"))
        lines.append(number)
    if not width:
        return None
    names = _names(header[-1], separator, width) if header else ()
    last, lengths = cells[-1].strip(), lengths - {None}
    cut = text[-1].strip() and len(lengths) == 1 and len(lines) > 8 and {len(last.lstrip("+-"))} != lengths
    table = Table(path, np.array(numbers).reshape(-1, width), np.array(lines), tuple(header), names)
    if cut:
        raise table.refuse(-1, f"it ends in {last!r}, so the file seems cut short. Copy it again, or end the line.")
    return table


def _plain(line: str) -> str:
    if '"' in line:  # a spreadsheet quotes decimal commas where commas separate too
        line = re.sub(r'"([^",]*),([^",]*)"', r"\1.\2", line)
    return line.translate(_PLAIN).strip().rstrip(" \t;,")


def _layout(line: str) -> tuple[str | None, int]:
    """The separator that makes this line a row of numbers, and how many those are. 0 for a line of the header."""
    for separator in _SEPARATORS:
        cells = [cell.strip() for cell in line.split(separator)]
        # A damaged first row must not pass for a header, so one or two of its cells may be something else.
        good = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if sum(good) >= max(4, len(cells) - 2) and all(good[:2]):
            return None if separator == "\t" and all(good) else separator, len(cells)
    return None, 0


def _row(cells: list[str], width: int, place: str) -> list[float]:
    if len(cells) != width:
        raise BpdiffError(
            f"{place}: it has {len(cells)} values, and the first row has {width}. Either it is cut short, or one mark "
            "both separates values and stands inside them. Mend the line, or save the file again."
        )
    for cell in cells:
        if not _NUMBER.fullmatch(cell.strip()):
            raise BpdiffError(
                f"{place}: {cell.strip()[:40]!r} is not a number. Mend it, or copy the file again if it is cut short."
            )
    return [float(cell) for cell in " ".join(cells).translate(_TO_PYTHON).split()]


def _names(line: str, separator: str | None, width: int) -> tuple[str, ...]:
    splits = (line.lstrip("#% ").split(mark) for mark in (separator, *_SEPARATORS))
    return next((tuple(word.strip(" '").lower() for word in words) for words in splits if len(words) == width), ())
