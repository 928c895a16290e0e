"""Tables of numbers from text files, as instruments, editors and spreadsheets save them."""

import array
import collections
import dataclasses
import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import charset_normalizer
import numpy as np
from jaxtyping import Float, Int

from bpdiff import files
from bpdiff.errors import BpdiffError

MAX_TEXT_BYTES = 256 * 2**20
# A table has too few letters to tell code pages apart, and a wrong one of several bytes a letter swallows the "]" of
# "[°]". Any other code page is read as one of the last two, which garbles only its titles.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_MAX_LINE = 10_000  # characters
_MAX_HEADER_LINES = 1000
_LEAST_COLUMNS = 4  # of a table of data
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)", re.I | re.A)
_COMMENT = re.compile(r"%|#(?![A-Z]+[!?/])")  # but not a spreadsheet's #VALUE! or #N/A
_TO_PYTHON = str.maketrans("dD,", "ee.")
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\ufeff": None, "\x1a": None, '"': None})
_EMPTY = "nan"
_SEPARATORS = (";", "\t", ",", None)  # None: any white space


@dataclasses.dataclass(frozen=True)
class Table:
    """The numbers of a text file, with each row's line number in `lines`.

    `header` holds the lines above the numbers. `names` are the cells of its last line, if that has one for each column.
    """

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
        """The index of the first row with each key. Rows that repeat a key with other values are refused."""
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
    """The file's text, in whichever encoding it was saved, with LF line ends. None if it is not text."""
    with files.reading(path):
        if (size := path.stat().st_size) > MAX_TEXT_BYTES:
            raise BpdiffError(
                f"{path} has {size:,} bytes, and the limit for text is {MAX_TEXT_BYTES:,}. Save it as an .npz array."
            )
        decoded = charset_normalizer.from_bytes(path.read_bytes(), cp_isolation=_ENCODINGS, threshold=math.inf).best()
    return None if decoded is None or "\0" in (text := str(decoded)) else re.sub("\r+\n|\r", "\n", text)


def read_table(path: Path) -> Table | None:
    """The table of numbers in a text file, in which a named column of remarks reads as NaN.

    None if the file is not text, or holds no row of four numbers or more.
    """
    text = read_text(path) or ""
    rows = _lines(text, path)
    header: list[tuple[int, str]] = []
    for first in itertools.islice(rows, _MAX_HEADER_LINES):
        named_columns = max(map(len, headings([line for _, line in header[-2:]])), default=0)
        if layout := _layout(_filled(first[1], named_columns)):
            break
        header.append((first[0], _trimmed(first[1])))
    else:
        return None
    separator, width = layout
    cells = header[-1][1].split(separator) if header and not _COMMENT.match(header[-1][1]) else []
    if len(cells) == width and sum(map(_is_number, cells)) >= width - 2:
        _numbers(cells, width, [], f"{path}, line {header[-1][0]}")  # a damaged first row, and no title
    names = _names(header[-1][1], separator, width) if header else ()
    first_cells = _filled(first[1], width).split(separator)
    remarks = [at for at, cell in enumerate(first_cells) if names and width > 5 and not _is_number(cell)]
    values, lines, digits = array.array("d"), array.array("q"), collections.Counter[int]()
    for number, saved in itertools.chain([first], rows):
        line = _filled(saved, width)
        if _COMMENT.match(line) or (header and line == header[-1][1]):  # as where files were joined end to end
            continue
        cells = line.split(separator)
        values.extend(_numbers(cells, width, remarks, f"{path}, line {number}"))
        lines.append(number)
        if cells[-1] != _EMPTY:
            digits[_length(cells[-1])] += 1
    above = tuple(line for _, line in header)
    table = Table(path, np.array(values).reshape(-1, width), np.array(lines).astype(np.int64), above, names)
    ends_in_a_number = cells[-1] != _EMPTY and text[-1].strip() and not remarks
    if ends_in_a_number and len(lines) > 8 and _is_the_only_short_one(_length(cells[-1]), digits):
        raise table.refuse(-1, "its last number is brief, so the file seems cut short. Copy it again, or end the line.")
    return table


def _length(number: str) -> int:
    return len(number.strip().lstrip("+-"))


def _is_the_only_short_one(length: int, counts: collections.Counter[int]) -> bool:
    """Whether the last number, of this `length`, is shorter than the rest of its column, which all have one length.

    The file has then probably been cut off within that number.
    """
    return len(counts) == 2 and counts[length] == 1 and length < max(counts)


def is_empty(path: Path) -> bool:
    """Whether the file is text with nothing in it but blank lines, comments and a heading of words."""
    if (text := read_text(path)) is None:
        return False
    lines = [line for _, line in itertools.islice(_lines(text, path), _MAX_HEADER_LINES) if not _COMMENT.match(line)]
    has_numbers = any(_is_number(word) for line in lines for word in re.split(r"[;,\s]+", line))
    return not lines or (not has_numbers and any(len(cells) >= _LEAST_COLUMNS for cells in headings(lines)))


def read_headings(path: Path) -> list[tuple[str, ...]]:
    """The `headings` of the lines above a file's first row of numbers, even if its rows make no valid table."""
    header: list[str] = []
    for _, line in itertools.islice(_lines(read_text(path) or "", path), _MAX_HEADER_LINES):
        words = re.split(r"[;,\s]+", line)
        if _is_number(words[0]) and sum(map(_is_number, words)) >= 2:
            return headings(header)
        header.append(_trimmed(line))
    return []


def headings(header: Sequence[str]) -> list[tuple[str, ...]]:
    """The lower-case cells of the last line of a header, and of the one above, since the last may hold units."""

    def cells(line: str) -> tuple[str, ...]:
        separator = next(mark for mark in _SEPARATORS if mark is None or mark in line)
        if separator is None:  # a unit in brackets belongs to the word before it
            line = re.sub(r"\s+(?=[(\[])", "", line)
        return tuple(cell.strip(" '").lower() for cell in line.lstrip("#% ").split(separator))

    return [cells(line) for line in reversed(header[-2:])]


def _lines(text: str, path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, without their quotation marks, each with its line number."""
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > _MAX_LINE:
            raise BpdiffError(f"{path}, line {number}: it has over {_MAX_LINE:,} characters. Give one value a row.")
        if '"' in line:  # a spreadsheet quotes decimal commas where commas separate too
            line = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", "."), line)
        if _trimmed(line := line.translate(_PLAIN).strip(" \n\r\f\v")):
            yield number, line


def _trimmed(line: str) -> str:
    """The line without trailing separators, with which a spreadsheet pads each row to the width of its widest."""
    return line.rstrip(" \t;,")


def _filled(line: str, width: int) -> str:
    """The line trimmed, and with NaN in its empty cells if it lacks both parts of a value.

    A single empty cell is not filled, since the row may have been cut short.
    """
    for separator in ";\t,":
        if line.count(separator) >= width - 1:
            cells = [cell.strip() for cell in line.split(separator)]
            row, beyond = cells[:width], cells[width:]
            if row.count("") >= 2 and sum(map(_is_number, row)) >= 3 and not any(beyond):
                return separator.join(cell or _EMPTY for cell in row)
    return _trimmed(line)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def _layout(line: str) -> tuple[str | None, int] | None:
    """The separator that makes this line a row of numbers, and how many cells it has. None for a line of the header."""
    for separator in _SEPARATORS:
        good = [_is_number(cell) for cell in line.split(separator)]
        if sum(good) >= max(_LEAST_COLUMNS, len(good) - 2) and not _COMMENT.match(line) and (good[0] or separator):
            return None if separator == "\t" and all(good) else separator, len(good)
    return None


def _numbers(cells: list[str], width: int, remarks: list[int], place: str) -> list[float]:
    if remarks:
        if len(cells) == width and any(_is_number(cells[at]) for at in remarks):
            raise BpdiffError(f"{place}: it has a number where the first row has text. Mend the first row.")
        cells = ["nan" if at in remarks else cell for at, cell in enumerate(cells + [""] * (width - len(cells)))]
    if len(cells) != width:
        raise BpdiffError(
            f"{place}: it has {len(cells)} values, and the first row has {width}. Either it is cut short, or one mark "
            "both separates values and stands inside them. Mend the line, or save the file again."
        )
    for cell in cells:
        if not _is_number(cell):
            raise BpdiffError(
                f"{place}: {cell.strip()[:40]!r} is not a number. Mend it, or copy the file again if it is cut short."
            )
    return [float(cell) for cell in " ".join(cells).translate(_TO_PYTHON).split()]


def _names(line: str, separator: str | None, width: int) -> tuple[str, ...]:
    splits = (line.lstrip("#% ").split(mark) for mark in (separator, *_SEPARATORS))
    return next((tuple(word.strip(" '").lower() for word in words) for words in splits if len(words) == width), ())
