"""Work on the bytes of legacy .vtk files, where the VTK library would miss damage or change too much.

Such a file starts with three lines: a version, a title, and the word ASCII or BINARY. Each array follows a
header that names it.
"""

import re
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from neural_enkf.ensembles.formats.vtk_grids import GridArray
from neural_enkf.errors import InputError

# The three kinds of header of an array of floats. The only group of each is the array's name.
SCALARS_HEADER = rb"SCALARS +(\S+) +(?:float|double)[^\n]*\n\s*LOOKUP_TABLE +\S+"
VECTORS_HEADER = rb"(?:VECTORS|NORMALS|TENSORS6?) +(\S+) +(?:float|double)"
FIELD_HEADER = rb"(?<![!-~])([!-~]+) +\d+ +\d+ +(?:float|double)"  # the name, components, entries and type
ARRAY_HEADER = re.compile(rb"(?i)(?:%s|%s|%s)[ \r]*\n" % (SCALARS_HEADER, VECTORS_HEADER, FIELD_HEADER))

# It matches "Time = 0.5" and "t=0.5". A capital T is a temperature.
TIME_STAMP = re.compile(rb"\b(?:(?i:time)|t) ?= ?([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)")
WORD = re.compile(rb"\S+")


def time_in_title(content: bytes) -> float | None:
    """Return the time that the title line of a file's `content` gives, or None."""
    title = content.split(b"\n", 2)[1]
    stamp = TIME_STAMP.search(title)
    return float(stamp[1]) if stamp else None


def check_complete(path: Path, content: bytes, sizes: Mapping[str, int]) -> None:
    """Raise an InputError if an ASCII file's last array is cut short. VTK silently fills it with zeros.

    Args:
        path: The file's name in the message.
        content: The file's bytes.
        sizes: The number of values that each array should have, by its name in the file.
    """
    if _is_binary(content):
        return
    headers = list(ARRAY_HEADER.finditer(content))
    if not headers:
        return
    last_header = headers[-1]
    name = _array_name(last_header)
    words = content[last_header.end() :].split()
    if len(words) < sizes.get(name, 0):
        raise InputError(f"{path}: cannot be read ({name} lacks values); it is truncated")


def with_array(path: Path, content: bytes, array: GridArray, new_values: np.ndarray) -> bytes:
    """Return a file's bytes with new values in one array.

    Only the numbers are replaced. VTK's own writer would change the layout, and round ASCII values.

    Args:
        path: The file's name in messages.
        content: The file's bytes.
        array: The array, with the values that it has in `content`.
        new_values: The values to put in their place, in the same shape.
    """
    old = array.values.ravel()
    new = new_values.ravel()
    start = _start_of_values(content, array)
    if start is not None:
        if not _is_binary(content):
            return _with_ascii_values(content, start, old, new)
        big_endian = old.dtype.newbyteorder(">")
        end = start + old.nbytes
        # Binary data could look like a header by chance, so the old values must be found after it.
        if content[start:end] == old.astype(big_endian).tobytes():
            return content[:start] + new.astype(big_endian).tobytes() + content[end:]
    raise InputError(
        f"{path}: {array.name_in_file} is stored in a way that cannot be written back; write to a .nc file"
    )


def _start_of_values(content: bytes, array: GridArray) -> int | None:
    """Return the position after an array's header in the section of its site, or None if there is none."""
    section = re.search(rb"(?i)\b%s_DATA\s+\d+" % array.site.encode(), content)
    section_start = section.end() if section else 0
    for header in ARRAY_HEADER.finditer(content, section_start):
        if _array_name(header) == array.name_in_file:
            return header.end()
    return None


def _with_ascii_values(content: bytes, start: int, old: np.ndarray, new: np.ndarray) -> bytes:
    """Replace those words from `start` on whose values have changed, and keep the text of all others."""
    words = islice(WORD.finditer(content, start), old.size)
    parts = []
    copied_until = 0
    for word, old_value, new_value in zip(words, old, new.astype(old.dtype), strict=True):
        if old_value == new_value:
            continue
        if np.isnan(new_value) and np.isnan(old_value):
            continue
        parts.append(content[copied_until : word.start()])
        parts.append(str(new_value).encode())
        copied_until = word.end()
    parts.append(content[copied_until:])
    return b"".join(parts)


def _array_name(header: re.Match[bytes]) -> str:
    """Return the name in an array's header, where a space is written as %20."""
    name = header[header.lastindex or 0]  # the group of whichever kind of header has matched
    return unquote(name.decode("latin-1"))


def _is_binary(content: bytes) -> bool:
    third_line = content.split(b"\n", 3)[2]
    return third_line.strip().upper() == b"BINARY"
