"""Decode text files however an editor or a spreadsheet saved them."""

import codecs
from pathlib import Path

from neural_enkf.errors import InputError

BYTE_ORDER_MARK = "\ufeff"
DOS_END_OF_FILE = "\x1a"


def read_text(path: Path, most_bytes: int) -> str:
    """Return a file's text, with a line feed for every kind of line ending.

    Args:
        path: A file in UTF-8, UTF-16, UTF-32 or a legacy code page.
        most_bytes: The size above which the file is refused unread.

    Raises:
        InputError: The file is unreadable, too large, damaged, binary or empty.
    """
    raw = _read_bytes(path, most_bytes)
    text = _decode(raw, path)
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    text = text.lstrip(BYTE_ORDER_MARK).removesuffix(DOS_END_OF_FILE)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def _read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        size = path.stat().st_size
        if size > most_bytes:
            raise InputError(f"{path}: {size:,} bytes is over the limit of {most_bytes:,}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _decode(raw: bytes, path: Path) -> str:
    encoding = _guess_encoding(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise InputError(f"{path}: truncated or damaged {encoding} at byte {error.start}") from error
        # It is a legacy code page. Keys and numbers are ASCII, so the choice cannot change a result.
        return raw.decode("cp1252", errors="replace")


def _guess_encoding(raw: bytes) -> str:
    """Return the encoding that a file's first four bytes suggest."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(raw) >= 4:
        # Without a byte order mark, UTF-16 shows in the zero byte that goes with each ASCII letter.
        even_bytes_are_zero = raw[0] == raw[2] == 0
        odd_bytes_are_zero = raw[1] == raw[3] == 0
        if even_bytes_are_zero != odd_bytes_are_zero:
            return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"
