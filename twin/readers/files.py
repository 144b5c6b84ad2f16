"""From a path to bytes and text, for every reader: size limits and encodings."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from twin.errors import InputError, suggest
from twin.readers.notes import note

MAX_BYTES = 250_000_000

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
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)""")


def check_size(file: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"{file}: holds more than the limit of {limit:,} {unit}; keep only the part you need"
        )


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file in it")
        if not path.is_file():
            beside = sorted(file.name for file in path.parent.glob("*"))
            raise InputError(f"{path}: no such file{suggest(path.name, beside)}")
        check_size(path.name, path.stat().st_size, limit, "bytes")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """A whole scenario or network file, with plain line ends."""
    return re.sub(r"\r\n?", "\n", decode(read_bytes(path, limit), path.name, has_key=False)[0])


def decode(
    data: bytes,
    file: str,
    names: Sequence[str] = (),
    encoding: str | None = None,
    *,
    has_key: bool = True,
) -> tuple[str, str | None]:
    """The text, and the code page if nothing confirms it. Whatever is assumed is noted.

    ``names`` are expected in the text. ``has_key`` is whether the user can state an encoding.
    """
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    start = data[:2000]
    if known is None and start.count(0) > len(start) / 4:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if known is None and (declared := _DECLARATION.match(start)):
        known = declared[1].decode()
        # Editors change the encoding and leave the declaration, so one that cannot be right, or
        # that stands on valid UTF-8, is passed over.
        if known.lower().startswith("utf") or _is_utf8(data):
            known = None
    guessed = None
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, ValueError) as error:
        if not isinstance(error, UnicodeDecodeError):
            raise InputError(
                f'{file}: unknown encoding "{known}"; use a name such as "utf-8" or "cp1252"'
            ) from error
        if known:
            line = data.count(b"\n", 0, error.start) + 1
            if known.startswith(("utf-16", "utf-32")):
                line = data[: error.start].decode(known, errors="replace").count("\n") + 1
            # The key does not outrank a byte-order mark.
            is_marked = data.startswith(tuple(mark for mark, _ in _MARKS))
            key = "set encoding to the file's own, or " * (has_key and not is_marked)
            raise InputError(
                f"{file}: line {line}: is not {known} text; {key}save it as UTF-8"
            ) from error
        text, page, is_confirmed = _guess(data, names)
        guessed = None if is_confirmed else page
        key = 'set encoding, such as "cp1250", or ' * has_key
        note(
            f"{file}: is not UTF-8, and was read as {page}, which gives {_example(text)}; "
            f"if that is wrong, {key}save it as UTF-8"
        )
    else:
        is_stated = encoding and known == encoding and not data.isascii()
        if is_stated and _is_utf8(data) and text != data.decode():
            note(
                f"{file}: was read as {known}, which gives {_example(text)}, but it looks like "
                "UTF-8; if it is, remove encoding"
            )
    text = text.replace("\xa0", " ")  # no-break spaces come with text copied from web pages
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{file}: line {line}: holds a NUL byte, so the file is damaged or is not text; "
            "save it again as UTF-8 text"
        )
    return unicodedata.normalize("NFC", text), guessed


def codec_of(start: bytes, names: Sequence[str], encoding: str | None) -> str:
    """For the rest of a file that begins so, where there is no byte-order mark to go by."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name if name == "utf-8" else name + ("-le" if mark[0] == 0xFF else "-be")
    if encoding is None and start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is not None:
        return encoding
    whole = start[: start.rfind(b"\n") + 1]
    page = "utf-8" if _is_utf8(whole) else _guess(whole, names)[1]
    return page if page in _CODE_PAGES else "utf-8"


def _is_utf8(data: bytes) -> bool:
    return data.decode(errors="ignore").encode() == data


def _example(text: str) -> str:
    """The first word that depends on the code page, and its line."""
    first = re.search(r"[^\x00-\x7f]", text)
    at = first.start() if first else 0
    before = re.split(r"[^\w-]", text[max(at - 20, 0) : at])[-1]
    after = re.split(r"""[\x00- ,;|"'<>]""", text[at : at + 20])[0]
    line = text.count("\n", 0, at) + 1
    return f'"{before}{after}" in line {line}'


def _guess(data: bytes, names: Sequence[str]) -> tuple[str, str, bool]:
    """The text, its code page, and whether the content confirms that.

    Digits are the same in every code page, so a wrong guess can only misspell names.
    """
    text = data.decode(errors="replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 2 * broken:
        # UTF-8 with a few bytes that a Western editor has added.
        strays = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        text = data.decode(errors="surrogateescape").translate(strays)
        return text, "UTF-8 mixed with cp1252", True

    def names_found(page: str) -> int:
        start = data[:100_000].decode(page, errors="replace").casefold()
        return sum(name.casefold() in start for name in names if not name.isascii())

    page = max(_CODE_PAGES, key=names_found)
    return data.decode(page, errors="replace"), page, names_found(page) > 0


def looks_garbled(text: str) -> bool:
    """True of another script read as a Western one, in which accents and symbols pile up."""
    return bool(re.search(r"[^\x00-\x7f]{4}|\w[¹¿¡¶¨\xb8¯¬¦¤ƒ†‡‰]\w|\ufffd", text))
