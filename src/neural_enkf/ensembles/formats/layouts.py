"""Refuse a sound file whose layout no reader knows, without calling it damaged."""

from pathlib import Path

from neural_enkf.errors import InputError

RECIPE = '"Other layouts" in docs/reading.md has a short recipe for converting it'

# An HDF5 file starts with a "superblock", which holds a signature, a version and the file's size.
HDF5_SIGNATURE = b"\x89HDF"
SUPERBLOCK_BYTES = 64  # enough to hold those three
VERSION_OFFSET = 8
SIZE_OFFSET_BY_VERSION = {0: 40, 1: 44}
SIZE_OFFSET_IN_LATER_VERSIONS = 28
SIZE_BYTES = 8

NETCDF_MARK = b"_NCProperties"  # an attribute that netCDF adds to the HDF5 files that it writes
HEAD_BYTES = 1 << 16  # how much of a file is searched for it


def unread_layout(source: object, what: str) -> InputError:
    """Return the error for a layout that is not read, which points to the recipe for converting it.

    Args:
        source: The file's name.
        what: Describes the layout, and reads on from that name: "is plain HDF5".
    """
    return InputError(f"{source}: {what}; that layout is not read, and {RECIPE}")


def is_plain_hdf5(path: Path) -> bool:
    """Return whether a file is HDF5 that netCDF did not write, and is as long as its superblock says."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if not head.startswith(HDF5_SIGNATURE) or len(head) < SUPERBLOCK_BYTES:
        return False
    if NETCDF_MARK in head:
        return False
    version = head[VERSION_OFFSET]
    offset = SIZE_OFFSET_BY_VERSION.get(version, SIZE_OFFSET_IN_LATER_VERSIONS)
    declared_size = int.from_bytes(head[offset : offset + SIZE_BYTES], "little")
    return path.stat().st_size >= declared_size
