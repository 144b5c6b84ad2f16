"""Whole text files: scenarios and networks."""

import codecs
import re
from pathlib import Path

from twin.errors import InputError, suggest

MAX_BYTES = 500_000_000


def read_text(path: Path) -> str:
    try:
        if not path.is_file():
            beside = sorted(file.name for file in path.parent.glob("*.*"))
            raise InputError(f"{path}: no such file{suggest(path.name, beside)}")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path.name}: is larger than the limit of {MAX_BYTES:,} bytes")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r\n?", "\n", text)
