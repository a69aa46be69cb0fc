"""Rows of text cells from whatever people save: any encoding, separator or workbook."""

import codecs
import csv
import datetime
import io
import logging
import re
import unicodedata
import warnings
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import Any

from hypnotorch.errors import HypnotorchError
from hypnotorch.io import limits

log = logging.getLogger(__name__)

Row = list[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
# "#,stage" is a header, and "#DIV/0!" a broken cell whose row must not vanish.
_COMMENT = re.compile(r"\s*(?:#(?!DIV/0|N/A|[A-Z]+[!?])\s*[^\s,;|#]|sep=)")
_MAX_COLUMNS = 256


def read_bytes(path: Path) -> bytes:
    limits.first_bytes(path, 1)
    limits.check_text_size(path, path.stat().st_size)
    return path.read_bytes()


def decode(content: bytes, path: Path) -> str:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise HypnotorchError(f"{path} is an old Excel workbook. Save it as .xlsx or CSV.")
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    head = content[:2000]
    if not encodings and head.count(0) > len(head) / 4:  # UTF-16 without its mark
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding).rstrip("\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding in ("cp1252", "latin-1"):
                _warn_of_code_page(path)
            return text.translate(_INVISIBLE)
    raise HypnotorchError(f"{path} is not text, or is damaged. Export it again as CSV.")


@lru_cache
def _warn_of_code_page(path: Path) -> None:
    log.warning(
        f"{path} is not UTF-8, and is read as Western European. "
        "If names look wrong, save it as UTF-8."
    )


def plain(text: str) -> str:
    """Reduce a name to lower-case words without accents, for comparing."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+|[?#]", "".join(letters).casefold()))


def number(text: str) -> float | None:
    """Parse a number with a decimal point or comma."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").removeprefix("'")
    if re.fullmatch(r"[+-]?\d{1,3}(?:(?:,\d{3})+\.\d+|(?:[ ']\d{3})+(?:\.\d+)?)", text):
        text = re.sub(r"[, ']", "", text)
    elif re.fullmatch(r"[+-]?\d{1,3}(?:[. ]\d{3})+,\d+", text):
        text = re.sub(r"[. ]", "", text)
    if re.fullmatch(r"[+-]?(?:\d{1,18}[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,2})?", text):
        return float(text.replace(",", "."))
    return None


def read_sheets(path: Path) -> list[list[Row]]:
    """Return the non-empty rows of each sheet. A text file is one sheet."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        sheets = _workbook_sheets(content, path)
    else:
        sheets = [_text_rows(decode(content, path), path)]
    tidy = [[[cell.strip() for cell in row] for row in sheet] for sheet in sheets]
    filled = [[row for row in sheet if any(row)] for sheet in tidy]
    if not any(filled):
        raise HypnotorchError(f"{path} is empty. Export it again.")
    return [sheet for sheet in filled if sheet]


def _too_large(path: Path) -> HypnotorchError:
    return HypnotorchError(
        f"{path} has more rows than the limit of {limits.MAX_ROWS:,}. "
        "Check that it is the right file."
    )


def _text_rows(text: str, path: Path) -> list[Row]:
    if max(text.count("\n"), text.count("\r")) > limits.MAX_ROWS:
        raise _too_large(path)
    lines = [line for line in re.split(r"\r\n|\r|\n", text) if line.strip()]
    lines = [line for line in lines if not _COMMENT.match(line)] or lines
    lines = ["?" if line.strip() == '""' else line for line in lines]  # pandas' missing value
    sample = lines[-200:]
    for separator in "\t;,|":
        if 2 * sum(separator in line for line in sample) > len(sample):
            break
    else:
        if 2 * sum(bool(re.match(r"\s*\d\S*\s+\S", line)) for line in sample) > len(sample):
            return [_split_at_spaces(line) for line in lines]
        separator = "\t"
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise HypnotorchError(f"{path} is not a table ({error}). Export it as CSV.") from error


def _split_at_spaces(line: str) -> Row:
    """Split into numbers and times, and the text that follows them."""
    if re.search(r"\S {2,}\S", line) and not re.match(r"\s*\d", line):
        return re.split(r" {2,}", line.strip())
    cells = line.split()
    leading = next((i for i, cell in enumerate(cells) if not cell[0].isdigit()), len(cells))
    if 0 < leading < len(cells) - 1 and cells[leading].lower() in ("sleep", "stage"):
        return [*cells[:leading], " ".join(cells[leading:])]
    return cells


def _workbook_sheets(content: bytes, path: Path) -> list[list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check_text_size(path, sum(item.file_size for item in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets: list[list[Row]] = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # The stated size is often wrong.
                sheets.append([])
                for count, row in enumerate(sheet.iter_rows(values_only=True)):
                    if count > limits.MAX_ROWS:
                        raise _too_large(path)
                    if row:
                        sheets[-1].append([_cell_text(value) for value in row[:_MAX_COLUMNS]])
    except HypnotorchError:
        raise
    except Exception as error:  # zipfile, XML and openpyxl each raise their own kinds.
        raise HypnotorchError(
            f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV."
        ) from error
    return sheets


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.year <= 1900:  # a time past midnight
        value = value.time()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:06.3f}"
    return "" if value is None else str(value).translate(_INVISIBLE)
