"""Read a vector from a typed list, or from a file as people and spreadsheets save them.

A file holds one row or one column of numbers. Headings, comments, columns of names or notes and a
column that counts the rows are passed over. Whatever could be read in two ways is refused.
"""

import codecs
import csv
import io
import json
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, as_vector

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_MEANT_AS_NUMBER = re.compile(r"[-+($€£'=]*\.?\d|(nan|na|n/a|null|none|-|#.*[!?a])$", re.IGNORECASE)
#: A number with a slip of the finger: digits and no letter but O or l, or decimals or an exponent
#: after one stray character. Names such as x1 and theta_2.5 are neither.
_MISTYPED = re.compile(
    r"(?=.*\d)[\W\d_OolI]+([eE][-+]?[\dOol]+)?|[-+]?\S?(\d*[.,]\d+|[eE][-+]\d+)\S*"
)
_COMMENT = re.compile(r"(^|\s)(#(?![A-Z/0]+[!?]|N/A)|%|//|```).*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_HEADING_OF_NOTES = re.compile(r"\b(note|comment|remark|description|source)s?\b", re.IGNORECASE)
#: A text with fewer words that ends in a number, such as "about 3", may be meant as that number.
_WORDS_OF_A_NOTE = 3
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_vector(argument: str) -> Array:
    """The numbers in a list such as `1,2,3`, or in the file of that name."""
    words = _words(argument)
    if words and all(_NUMBER.fullmatch(word) for word in words):
        return np.array([_number(word) for word in words])
    if not Path(argument).exists():
        raise ValueError(f"{argument!r} is neither a file nor a list of numbers such as 1,2,3.")
    try:
        return _read_file(Path(argument).read_bytes())
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {argument}: {error}") from error


def _read_file(data: bytes) -> Array:
    if data.startswith(b"\x93NUMPY"):
        return _flat(np.load(io.BytesIO(data)))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"MATLAB")):
        raise ValueError("it is a workbook or an archive; save the numbers as CSV or .npy.")
    text = unicodedata.normalize("NFKC", _decoded(data)).replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\ufeff\u200b\x1a]", "", text)
    if text.lstrip().startswith("{"):
        return _flat(json.loads(text).get("x", []))
    if re.match(r"\s*(\w+\s*=\s*)?((np\.)?array\()?\[", text):
        words = _words(text[text.index("[") : text.rfind("]") + 1])
        if all(_NUMBER.fullmatch(word) for word in words):
            return _flat([_number(word) for word in words])
    return _flat(_numbers(_body(_rows(text))))


def _flat(values: Any) -> Array:
    shape = np.shape(values)
    if sum(length > 1 for length in shape) > 1:
        raise ValueError(
            f"it holds {' by '.join(map(str, shape))} numbers, not one row or one column. "
            "If its commas are decimal commas, write points."
        )
    if 0 in shape:
        raise ValueError("it holds no numbers.")
    return as_vector(values, "the vector", finite=False)


def _words(text: str) -> list[str]:
    """The entries of a list, with an empty word for one that is missing."""
    bare = re.sub(r"[\[\]()]", " ", text).replace("\N{MINUS SIGN}", "-").strip().rstrip(",; ")
    return re.split(r"\s*;\s*" if ";" in bare else r"\s*,\s*|\s+", bare)


def _decoded(data: bytes) -> str:
    """A legacy code page can be any, as only headings and names depend on it."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:4]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _rows(text: str) -> list[_Row]:
    """The lines that hold anything, split into cells."""
    lines = [_COMMENT.sub("", line) for line in text.splitlines()]
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    unquoted = re.sub(r'"[^"]*"', "_", last).strip()
    marks = [mark for mark in ";\t|," if mark in unquoted]
    # A mark that sets no number apart, where another does, is part of a note.
    parting = [mark for mark in marks if not all(map(_is_remark, unquoted.split(mark)))]
    delimiter = [*parting, *marks, " "][0]
    rows = [
        _Row(number, [cell.strip() for cell in cells])
        for number, line in enumerate(lines, 1)
        for cells in csv.reader(
            [line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True
        )
    ]
    return [row for row in rows if any(row.cells)]


def _body(rows: list[_Row]) -> list[_Row]:
    """The rows without headings, and without columns that are blank, name or count the rows."""
    start = next((i for i, row in enumerate(rows) if _is_data(row.cells)), len(rows))
    if len(rows) > start + 1 and rows[start].cells[0] == "" != rows[start + 1].cells[0]:
        start += 1  # pandas heads a column with ",0".
    if start > 1 and 1 < len(rows[start - 2].cells) == len(rows[start - 1].cells):
        above, last = rows[start - 2 : start]
        if all(above.cells[1:]) and not _is_name(last.cells[-1]):
            start -= 1  # Under a full heading, this is a row whose number is missing or spoilt.
    if len(rows) > start and (len(rows) > start + 1 or len(rows[start].cells) <= 2):
        for line, cells in rows[:start]:
            _refuse_mistyped(cells[-1:] * (len(cells) <= len(rows[start].cells)), line)
    heading, rows = rows[start - 1].cells if start else [], rows[start:]
    for line, cells in rows:
        if cells[0].lower() in ("total", "sum"):
            raise ValueError(f"line {line} is a total, not an entry; delete it.")
    width = max((len(row.cells) for row in rows), default=0)
    columns = [[[*row.cells, *[""] * width][k] for row in rows] for k in range(width)]
    used = [k for k, column in enumerate(columns) if any(column + heading[k : k + 1])]
    columns = columns[used[0] : used[-1] + 1] if used else []
    if len(rows) > 1:
        columns = [column for column in columns if not all(map(_is_remark, column))]
    elif columns:
        titles = [*heading, *[""] * width][used[0] : used[-1] + 1]
        entries = _without_notes([cell for (cell,) in columns], titles, rows[0].line)
        columns = [[cell] for cell in entries]
    while columns and all(map(_is_name, columns[0])):
        _refuse_mistyped(columns[0] * (len(rows) == 1), rows[0].line)
        del columns[0]
    counts = [[str(i + first) for i in range(len(rows))] for first in (0, 1)]
    if len(columns) == 2 and len(rows) > 1 and columns[0] in counts:
        # Without a heading, the lines 1,5 and 2,5 could as well be 1.5 and 2.5.
        columns = columns[bool(heading) or not all(map(str.isdigit, columns[1])) :]
    return [_Row(row.line, [column[i] for column in columns]) for i, row in enumerate(rows)]


def _without_notes(cells: list[str], titles: list[str], line: int) -> list[str]:
    """Return a single row without the text under a heading of notes, or after its numbers.

    A word under a heading like those of the numbers, as x3 is like x1, is a spoilt number.
    """
    pairs = [
        (cell, re.sub(r"\d+", "0", title))
        for cell, title in zip(cells, titles, strict=False)
        if not (_HEADING_OF_NOTES.search(title) and _is_remark(cell))
    ]
    of_numbers = {title for cell, title in pairs if not _is_remark(cell)}
    while of_numbers and _is_note(pairs[-1][0]) and pairs[-1][1] not in of_numbers - {""}:
        note, _ = pairs.pop()
        _refuse_mistyped([note], line)
        warnings.warn(f"{note!r} on line {line} was taken for a note, not a number.", stacklevel=1)
    return [cell for cell, _ in pairs]


def _is_note(cell: str) -> bool:
    return _is_name(cell) or (len(cell.split()) >= _WORDS_OF_A_NOTE and not _is_data([cell]))


def _refuse_mistyped(cells: list[str], line: int) -> None:
    """For cells that are about to be passed over as a heading or a name."""
    for cell in cells:
        if _MISTYPED.fullmatch(cell) and not _NUMBER.fullmatch(cell):
            raise ValueError(
                f"line {line} has {cell!r}, which may be a mistyped number. Correct it, or if it "
                "is a heading, put # before it."
            )
        if re.fullmatch(r"[-+]?[OolI.]+", cell):
            warnings.warn(
                f"{cell!r} on line {line} was taken for a name, not a number.", stacklevel=1
            )


def _is_data(cells: list[str]) -> bool:
    """Whether a row has a number first or second, unlike a title such as "Start of run 7"."""
    filled = [cell for cell in cells if cell]
    return any(_MEANT_AS_NUMBER.match(cell) or _NUMBER.fullmatch(cell) for cell in filled[:2])


def _is_name(cell: str) -> bool:
    """Whether a cell is a word, and not a number with one before it, such as "about 3"."""
    return bool(cell) and not _is_data([cell]) and not _is_data(cell.split()[-1:])


def _is_remark(cell: str) -> bool:
    return not re.fullmatch(r"[-+\d.,' ]*\d[-+\d.,' edED]*", cell)


def _numbers(rows: list[_Row]) -> list[list[float]]:
    """The cells' values. A comma in a cell is a decimal comma if some cell shows that it is."""
    with_comma = [cell for row in rows for cell in row.cells if "," in cell]
    decimal_comma = not all(map(_THOUSANDS.fullmatch, with_comma))

    def value(cell: str, line: int) -> float:
        plain = re.sub(r"(?<=\d)[ '](?=\d{3}(\D|$))", "", cell)
        if decimal_comma:
            plain = re.sub(r"\.(?=\d{3}([.,]))", "", plain)
            if "." in plain:
                raise ValueError(f"line {line} has {cell!r}, but others have decimal commas.")
            plain = plain.replace(",", ".")
        elif "," in plain and not any("." in other for other in with_comma):
            raise ValueError(f"{cell!r} on line {line} is ambiguous; write it with no comma.")
        if not _NUMBER.fullmatch(plain := plain.replace(",", "")):
            raise ValueError(f"line {line} has {cell!r} where a number should be.")
        return _number(plain)

    return [[value(cell, row.line) for cell in row.cells] for row in rows]


def _number(word: str) -> float:
    return float(word.lower().replace("d", "e"))
