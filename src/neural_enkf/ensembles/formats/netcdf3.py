"""Find the size that a netCDF3 header promises, because the netCDF library reads a truncated file as zeros.

The header holds the number of records, and three lists: the dimensions, the file's attributes, and the
variables. A *record* is one step along the unlimited dimension, of all variables that have that dimension.
"""

import math
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

# The signatures of the classic format, of that with 64-bit offsets, and of that with 64-bit data.
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
BYTES_BY_TYPE_CODE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
WORD_BYTES = 4  # the size of the signature, a tag and a type code, and what all else is padded to
UNLIMITED = 0  # the length that the header gives for the unlimited dimension


class _Extent(NamedTuple):
    """Where a variable's values lie in the file, in bytes. If it has records, this is its first one."""

    start: int
    size: int
    has_records: bool


def declared_size(path: Path) -> int:
    """Return the byte at which a netCDF3 file's last value ends, or 0 if the file has another format."""
    with path.open("rb") as file:
        signature = file.read(WORD_BYTES)
        if signature not in SIGNATURES:
            return 0
        header = _HeaderReader(file, version=signature[-1])
        record_count = header.read_count()
        dimension_lengths = header.read_dimensions()
        header.skip_attributes()
        extents = header.read_variables(dimension_lengths)

    record_size = _record_size(extents)
    ends = []
    for extent in extents:
        if not extent.has_records:
            ends.append(extent.start + extent.size)
        elif record_count > 0:
            last_start = extent.start + (record_count - 1) * record_size
            ends.append(last_start + extent.size)
    return max(ends, default=0)


def _record_size(extents: list[_Extent]) -> int:
    """Return the bytes in one record. Each variable's part is padded, unless it is the only one."""
    sizes = [extent.size for extent in extents if extent.has_records]
    if len(sizes) == 1:
        return sizes[0]
    return sum(_padded(size) for size in sizes)


def _padded(size: int) -> int:
    """Round a size up to whole words."""
    return size + -size % WORD_BYTES


class _HeaderReader:
    """Reads the parts of a header in turn, from a file that stands just after its signature."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def read_count(self) -> int:
        """Read a length, an index or a number of items."""
        return self._read_integer(self.count_bytes)

    def read_dimensions(self) -> list[int]:
        """Read the list of dimensions, and return their lengths."""
        lengths = []
        for _ in range(self._read_list_length()):
            self._skip_name()
            lengths.append(self.read_count())
        return lengths

    def skip_attributes(self) -> None:
        """Move past a list of attributes."""
        for _ in range(self._read_list_length()):
            self._skip_name()
            value_bytes = self._read_type_size()
            value_count = self.read_count()
            self._skip(value_bytes * value_count)

    def read_variables(self, dimension_lengths: list[int]) -> list[_Extent]:
        """Read the list of variables, and return where the values of each lie."""
        extents = []
        for _ in range(self._read_list_length()):
            self._skip_name()
            dimension_count = self.read_count()
            shape = [dimension_lengths[self.read_count()] for _ in range(dimension_count)]
            self.skip_attributes()
            value_bytes = self._read_type_size()
            self.read_count()  # the padded size is of no use, as it overflows for large variables
            start = self._read_integer(self.offset_bytes)
            value_count = math.prod(length for length in shape if length != UNLIMITED)
            extents.append(_Extent(start, value_bytes * value_count, has_records=UNLIMITED in shape))
        return extents

    def _read_integer(self, size: int) -> int:
        raw = self.file.read(size)
        if len(raw) < size:
            raise ValueError("the header is cut short")
        return int.from_bytes(raw, "big")

    def _read_list_length(self) -> int:
        self._read_integer(WORD_BYTES)  # a tag, which says what the list holds
        return self.read_count()

    def _read_type_size(self) -> int:
        type_code = self._read_integer(WORD_BYTES)
        return BYTES_BY_TYPE_CODE[type_code]

    def _skip_name(self) -> None:
        self._skip(self.read_count())

    def _skip(self, size: int) -> None:
        self.file.seek(_padded(size), os.SEEK_CUR)
