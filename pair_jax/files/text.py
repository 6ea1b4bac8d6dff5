"""Numbers in text files, as editors and spreadsheets in any locale save them."""

import codecs
import csv
import math
import re
import unicodedata
from pathlib import Path

import charset_normalizer
import numpy as np

from .checks import BadFile, notice, reading

MAX_TEXT_BYTES = 2**24

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf)|true|false")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?")
_IN_BRACKETS = re.compile(r"(?<!\w)\( ?(\d+(?:[.,]\d+)?) ?\)")
_BLANK = ' \t,;|"'
_NO_VALUE = re.compile(r"na|#?n/a|null|none|#[a-z/0]+[!?]")  # the last is a spreadsheet's error
_REMARK = re.compile(r'(?<=[\d"])[,;\t] *"?([^\W\d]{2}[^,;\t"]*)"?$')
_WORDS = {"true": "1", "false": "0"}
_LABELLED = re.compile(r'([^\d\[]*?)[:=,;|\t (]\s*(\[?"?[+-]?\.?\d.*)')
_NAMES_VALUES = re.compile(
    r"\W*(\w+[ _])?(angles?|theta|tilts?|index|indices|mask|values?)\b[^:=]*[:=]?\W*"
)

Line = tuple[int, str]


def read_table(path: Path, *, whole: bool = False) -> np.ndarray:
    """Read a float64 table `(rows, columns)`. `whole` says that no value has a fraction."""
    with reading(path, "a text file"):
        header, lines = _split_header(path, _without_remarks(path, _lines(decode(path))))
        separator = _separator(path, header, lines, whole)
        rows = [_row(path, line, separator) for line in lines]
    if lines[0][1].startswith("[") and "]" not in lines[0][1] and "[" not in lines[-1][1]:
        rows = [[value for row in rows for value in row]]  # One printed list, wrapped.
    for (number, _), row in zip(lines, rows, strict=False):
        if len(row) != len(rows[0]):
            raise BadFile(
                f"{path}: line {number} has {len(row)} values but line {lines[0][0]} has "
                f"{len(rows[0])}. Write one value a line, one row, or rows of equal length."
            )
    return np.array(rows)


def read_list_or_table(path: Path, *, whole: bool = False) -> np.ndarray:
    """As `read_table`, but one row or column is 1-D, as is a column beside its row numbers."""
    values = read_table(path, whole=whole)
    if len(values) > 2 and values.shape[1] == 2 and _is_counter(values[:, 0]):
        notice(f"{path}: took the first column for row numbers, and read the second.")
        return values[:, 1]
    return values.ravel() if 1 in values.shape else values


def is_text(path: Path) -> bool:
    """Whether a file of no known type begins like text."""
    with reading(path, "a text file"), path.open("rb") as file:
        head = file.read(1024)
    return head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or not re.search(
        rb"[\0-\x08]", head
    )


def decode(path: Path) -> str:
    with reading(path, "a text file"), path.open("rb") as file:
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise BadFile(f"{path}: is past the limit of 16 MiB for text. Save it as .npy.")
    # Which code page it is matters only to a title. Tables of numbers look like noise to a guess.
    found = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    if found is None or "\0" in str(found):
        raise BadFile(
            f"{path}: is not plain text, or is UTF-16 without its byte order mark. "
            "Save it as UTF-8 text, CSV or .npy."
        )
    return str(found).lstrip("\ufeff")


def _lines(text: str) -> list[Line]:
    """Numbered lines without comments, blank rows, degree units and typographic signs."""
    text = re.sub("[\ufeff\u200b\x1a°º]", "", text)
    text = re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", text)).lower()
    text = re.sub(r"(?<=\d) ?deg(rees?)?\b", "", text).replace("'", '"')
    # pandas writes a missing value in a lone column so, which is no blank row.
    text = re.sub(r'(?m)^""(?=\r?\n"?[+-]?\d)', "nan", text)
    lines = [
        re.sub(r"#(?![a-z/0]+[!?]|n/a).*|^\s*(%|//).*", "", line) for line in text.splitlines()
    ]
    return [(i, line.strip(" ")) for i, line in enumerate(lines, 1) if line.strip(_BLANK)]


def _without_remarks(path: Path, lines: list[Line]) -> list[Line]:
    """Drop a last column of words, if every row of numbers has one."""
    rows = {i: _REMARK.search(line) for i, line in lines if re.match(r'"?[+-]?\d', line)}
    starts = {i: found.start() for i, found in rows.items() if found and _is_word(found[1])}
    if len(rows) < 2 or len(starts) < len(rows):
        return lines
    notice(f"{path}: left out the last column, which holds text.")
    return [(i, line[: starts.get(i)]) for i, line in lines]


def _is_word(word: str) -> bool:
    return not (_NUMBER.fullmatch(word) or _NO_VALUE.fullmatch(word))


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s,;|"\[\](){}]+', line)


def _split_header(path: Path, lines: list[Line]) -> tuple[str, list[Line]]:
    """The last line above the numbers, and the lines of numbers."""
    start = 0
    for _, line in lines:
        words = filter(_is_word, _words(line))
        # Words make a title; a stray letter among digits is a typing error, to be reported.
        if not any(re.search(r"[^\W\d]{2}|^[^\W\d]$|^[-=*_]{3}", word) for word in words):
            break
        start += 1
    header, body = lines[start - 1][1] if start else "", lines[start:]
    if not body:
        header, body = "", _labelled_lines(path, lines)
    elif start and (first := _first_values(path, lines[:start], body)):
        header, body = "", [first, *body]
    elif start and not all(map(_is_word, _words(re.sub("[:=]", " ", header)))):
        above = " / ".join(line.strip(_BLANK) for _, line in lines[:start])
        notice(f"{path}: took '{above[:60]}' for a title, not for values.")
    if _is_numbered_by_pandas(body):
        header, body = f"index{body[0][1]}", body[1:]
    body = [line for line in body if _words(line[1]) or "[" in line[1]]
    if not any(_words(line) for _, line in body):
        raise BadFile(f"{path}: holds no numbers. Write one a line, or all in one row.")
    return header, body


def _is_numbered_by_pandas(lines: list[Line]) -> bool:
    """pandas writes an empty corner, then numbers both the unnamed columns and the rows from 0."""
    if len(lines) < 2:
        return False
    corner, *columns = re.split("[,;\t]", lines[0][1])
    rows = [re.split("[,;\t]", line)[0] for _, line in lines[1:]]
    counts = all(names == [str(i) for i in range(len(names))] for names in (columns, rows))
    return not corner and bool(columns) and counts


def _labelled(line: Line) -> tuple[str, Line] | None:
    """A line such as "angles: 0, 1, 2", as its label and its values."""
    found = _LABELLED.fullmatch(line[1])
    if not found or any(map(_is_word, _words(found[2]))):
        return None
    return found[1], (line[0], found[2])


def _labelled_lines(path: Path, lines: list[Line]) -> list[Line]:
    """The values of a file in which every line has a word: under one label, or on the last line."""
    labelled = [found for line in lines if (found := _labelled(line))]
    if not labelled:
        return []
    label, last = labelled[-1]
    chosen = [line for other, line in labelled if other == label]
    numbered = [i for i, line in lines if i >= chosen[0][0] and re.search(r"\d", line)]
    if len(numbered) > len(chosen) or (
        len(chosen) < len(labelled) and not re.search(r"\d\W*[,;\s]\W*\d", last[1])
    ):
        raise BadFile(f"{path}: its numbers have different labels. Write only the values.")
    return chosen


def _first_values(path: Path, titles: list[Line], body: list[Line]) -> Line | None:
    """The values in the last line of the title, if they begin the list, as in "angle=0"."""
    number, text = titles[-1]
    labelled = _labelled(titles[-1])
    own = [word for word in _words(re.sub("[:=]", " ", text)) if not _is_word(word)]
    below = [word for _, line in body for word in _words(line)]
    if not own or own in ([str(len(body))], [str(len(below))]):  # It counts what follows.
        return None
    is_alone = sum(_labelled(line) is not None for line in titles) == 1
    if own[0] == "0" and re.match(r"0[,;\t]", body[0][1]) and not re.search("[:=]", text):
        return None  # pandas numbers unnamed columns.
    if labelled and is_alone:
        label, values = labelled
        if values[1].startswith("[") or _NAMES_VALUES.fullmatch(label):
            notice(f"{path}: took '{label.strip()[:30]}' for a label, and read what follows it.")
            return values
    is_assigned = labelled and is_alone and re.search("[:=]", text) and body[0][0] == number + 1
    is_a_row = len(own) == len(_words(body[0][1])) > 1 and body[0][0] == number + 1
    if is_assigned or is_a_row or (len(own) == 1 and _leads_into(own[0], below)):
        raise BadFile(
            f"{path}: line {number}: '{text[:30]}' may be a title or hold the first value. "
            "Remove its words, or begin the line with #."
        )
    return None


def _leads_into(first: str, rest: list[str]) -> bool:
    """Whether a number is one ordinary step before a rising or falling list."""
    try:
        step, *steps = np.diff([float(word) for word in (first, *rest)])
    except ValueError:
        return False
    return bool(steps) and min(steps) * max(steps) > 0 and 0.5 < step / np.median(steps) < 1.5


def _separator(path: Path, header: str, lines: list[Line], whole: bool) -> str:
    """What separates values. Unless it is the comma, a comma is a decimal mark."""
    texts = [line.strip(_BLANK + "[](){}") for _, line in lines]
    joined = "\n".join(texts)
    for separator in ";|\t":
        if separator in joined and f",{separator}" not in joined:
            return separator
    if "," not in joined:
        return " "
    if (
        not whole
        and ", " in joined
        and re.search(r"\d,\d", joined)
        and not re.search('[."]', joined)
    ):
        raise BadFile(
            f"{path}: some commas have a space after them and some do not, so each may be a "
            "decimal mark or a separator. Use decimal points, or separate values with semicolons."
        )
    if '"' in joined or not all(_DECIMAL_COMMA.fullmatch(word) for word in joined.split()):
        return ","
    if " " in joined:
        return " "
    if any(re.fullmatch(r'"[^"]*,[^"]*"[,;]*', line) for _, line in lines):
        return " "
    # What is left has at most one comma a line: decimal commas, or two columns of integers.
    pairs = [text.split(",") for text in texts]
    if whole and all(len(pair) == 1 or not pair[1].strip("0") for pair in pairs) and pairs[1:]:
        return " " if not _names_two_columns(header) else ","
    if any(len(pair) == 1 for pair in pairs) or "e" in joined:
        return " "
    if whole or _names_two_columns(header):
        return ","
    left, right = np.array(pairs, float).T
    if len(pairs) == 1 or (_is_counter(left) and (np.diff(right) > 0).all()):
        raise BadFile(
            f"{path}: line {lines[-1][0]}: '{texts[-1]}' may be one number or two. "
            "Use decimal points, or separate values with semicolons."
        )
    return " "


def _names_two_columns(header: str) -> bool:
    return re.fullmatch(r"[^,]*,[^, ][^,]*", header) is not None


def _is_counter(column: np.ndarray) -> bool:
    """Whether a column just numbers the rows, from 0 or 1."""
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _row(path: Path, line: Line, separator: str) -> list[float]:
    number, text = line
    if found := _IN_BRACKETS.search(text):  # as a spreadsheet's accounting format writes -60
        raise BadFile(
            f"{path}: line {number}: '{found[0]}' may or may not be negative. Write it with a "
            "minus sign, or without brackets."
        )
    text = re.sub(r"[\[\](){}]", " ", text.removesuffix(";")).strip()
    if separator == " ":
        cells = text.strip(_BLANK).replace('"', " ").split()
    else:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        cells = [cell.strip() for cell in cells]
    filled = [i for i, cell in enumerate(cells) if cell]
    values = []
    for cell in cells[filled[0] : filled[-1] + 1] if filled else []:
        if not _NUMBER.fullmatch(cell):
            fault = f"'{cell[:30]}' is not a number" if cell else "a value is missing"
            raise BadFile(f"{path}: line {number}: {fault}. Correct or remove it.")
        values.append(float(_WORDS.get(cell, cell.replace(",", "."))))
    return values
