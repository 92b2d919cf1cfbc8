"""The refusal of a sound file that no reader knows."""

from pathlib import Path

from neural_enkf.errors import InputError

RECIPE = '"Other layouts" in docs/reading.md has a short recipe for converting it'
HDF5 = b"\x89HDF"


def unread_layout(source: object, what: str) -> InputError:
    return InputError(f"{source}: {what}; that layout is not read, and {RECIPE}")


def is_plain_hdf5(path: Path) -> bool:
    """Whether it is as long as its superblock says, and netCDF did not write it."""
    with path.open("rb") as file:
        head = file.read(1 << 16)
    if not head.startswith(HDF5) or len(head) < 64 or b"_NCProperties" in head:
        return False
    at = {0: 40, 1: 44}.get(head[8], 28)
    return path.stat().st_size >= int.from_bytes(head[at : at + 8], "little")
