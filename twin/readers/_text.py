"""From the bytes of a delimited text file to its rows: encoding, separator and quoting."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from twin.errors import InputError

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"),
    *("gb18030", "cp932", "cp949", "cp950"),
)
_SAMPLE_LINES = 300


def decode(
    data: bytes, file: str, names: Sequence[str], encoding: str | None
) -> tuple[str, str | None]:
    """The text, and the code page if it had to be guessed. ``names`` are expected in the text."""
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    start = data[:2000]
    if known is None and start.count(0) > len(start) / 4:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    guessed = None
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, ValueError) as error:
        if not isinstance(error, UnicodeDecodeError):
            raise InputError(
                f'{file}: unknown encoding "{known}"; use a name such as "utf-8" or "cp1252"'
            ) from error
        if known:
            line = data[: error.start].decode(known, errors="replace").count("\n") + 1
            raise InputError(
                f"{file}: line {line}: is not {known} text; "
                "set encoding to the file's own, or save it as UTF-8"
            ) from error
        text, guessed = _guess(data, names)
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{file}: line {line}: holds a NUL byte, so the file is damaged or is not text; "
            "save it again as CSV, .xlsx or Parquet"
        )
    if re.match(r"\s*(<[!?a-zA-Z][^>]*>\s*<|<!doctype|\{\s*\"|\[\s*\{)", text[:500], re.I):
        raise InputError(f"{file}: is HTML, XML or JSON, not a table; save the table as CSV")
    return unicodedata.normalize("NFC", text), guessed


def _guess(data: bytes, names: Sequence[str]) -> tuple[str, str | None]:
    """Digits are the same in every code page, so a wrong guess can only misspell names."""
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 2 * broken:
        # UTF-8 with a few bytes that a Western editor has added.
        strays = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return data.decode(errors="surrogateescape").translate(strays), None

    def names_found(page: str) -> int:
        start = data[:100_000].decode(page, errors="replace").casefold()
        return sum(name.casefold() in start for name in names if not name.isascii())

    page = max(_CODE_PAGES, key=names_found)
    return data.decode(page, errors="replace"), None if names_found(page) else page


def looks_garbled(text: str) -> bool:
    """True of another script read as a Western one, in which accents and symbols pile up."""
    return bool(re.search(r"[^\x00-\x7f]{4}|\w[¹¿¡¶¨\xb8¯¬¦¤ƒ†‡‰]\w|\ufffd", text))


def split_rows(text: str, file: str) -> tuple[list[list[str]], list[int], str]:
    """The rows that are not blank, the line on which each begins, and the separator."""
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=([^"\n])"?[\s,;]*', lines[0], re.I)):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _separator(lines)
    if separator == " ":
        lines = _spaces_to_tabs(lines)
    delimiter = "\t" if separator == " " else separator
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, numbers, done = [], [], 0
    try:
        for record in reader:
            if reader.line_num > done + 1:
                # A stray quote would otherwise swallow the rows after it.
                spanned = lines[done : reader.line_num]
                list(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            row = [cell.strip() for cell in record]
            if any(row):
                rows.append(row)
                numbers.append(done + 1)
            done = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{file}: line {done + 1}: a quote is never closed, or a cell is far too long; "
            "close or remove the quote"
        ) from error
    return rows, numbers, separator


def _sample(lines: Sequence[str]) -> list[str]:
    """The first lines, without quoted text or comments."""
    text = re.sub(r'"[^"\n]*"', "x", "".join(line[:20_000] for line in lines[:_SAMPLE_LINES]))
    return [line for line in text.split("\n") if line.strip() and not line.startswith("# ")]


def _separator(lines: Sequence[str]) -> str:
    """The mark that splits most lines into equally many cells; " " for runs of spaces."""
    # Tabs beside another separator, or at the end of a line, are only padding.
    sample = [re.sub(r"(?<=[,;])\t+", "", line.strip()) for line in _sample(lines)]
    agreeing = {}
    for mark in "\t;|,":
        counts = Counter(line.count(mark) for line in sample if mark in line)
        agreeing[mark] = max(counts.values(), default=0)
    best = max(agreeing.values())
    spaced = sum(len(line.split()) > 1 and any(map(str.isdigit, line)) for line in sample)
    if spaced > 2 * best and spaced >= len(sample) / 2:
        return " "
    if best == 0:
        return ","
    # Commas come last, since they are also decimal marks and punctuation.
    return next(mark for mark, count in agreeing.items() if count >= 0.6 * best)


def _spaces_to_tabs(lines: Sequence[str]) -> list[str]:
    """Split at spaces, but keep date and time together if the header has one name for both."""
    cell = re.compile(r'"[^"]*"|\S+')
    widths = [len(cell.findall(line)) for line in _sample(lines)]
    usual = Counter(widths).most_common(1)[0][0]
    names = [line for line in _sample(lines) if not re.search(r"\d:\d\d", line)]
    if not any(len(cell.findall(line)) == usual for line in names):
        cell = re.compile(r'"[^"]*"|\d[\d./-]{5,9} \d\d?:\S+(?: [AP]M)?|\S+')
    return ["\t".join(cell.findall(line)) + "\n" for line in lines]
