"""Other people's measurements, which a case names by their public address and their checksum."""

import hashlib
import os
from pathlib import Path
from typing import Annotated

from pydantic import Field

from neural_enkf.errors import InputError
from neural_enkf.support.schema import Positive, RelativePath, Settings, Whole

# This environment variable may name the *data folder*, where the user keeps copies of public files.
FOLDER_VARIABLE = "NEURAL_ENKF_DATA"


class PublicFile(Settings):
    """A table of readings that is downloaded on first use.

    Attributes:
        file: Its path in the data folder, and in the cache.
        url: Its address.
        sha256: The checksum that every copy must have.
        columns: Headings to use in place of the file's own header.
        header_lines: How many of the file's first lines those replace.
        sampling: The time between its rows, counted from 0, in place of a time column.
    """

    file: RelativePath
    url: Annotated[str, Field(pattern=r"^https?://")]
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
    columns: list[str] | None = None
    header_lines: Whole = 1
    sampling: Positive | None = None


def fetch(public: PublicFile) -> Path:
    """Return the path of a copy of a public file, after downloading it if none is at hand."""
    local = local_copy(public)
    if local is not None:
        return local

    import pooch  # slow to load

    cached = _path_in_cache(public)
    try:
        pooch.retrieve(public.url, f"sha256:{public.sha256}", cached.name, cached.parent)
    except (OSError, ValueError) as error:  # pooch raises the second for a wrong checksum
        raise InputError(
            f"{public.file}: cannot be downloaded: {error}\n"
            f"Fetch {public.url} and save it as {_where_to_save(public)}"
        ) from error
    return cached


def local_copy(public: PublicFile) -> Path | None:
    """Return the path of a public file's copy in the data folder, or else in the cache, or else None."""
    users_copy = _copy_in_data_folder(public)
    if users_copy is not None:
        if not _has_right_checksum(users_copy, public):
            raise InputError(
                f"{users_copy}: its SHA-256 is not {public.sha256}; fetch it again from {public.url}"
            )
        return users_copy

    cached = _path_in_cache(public)
    if cached.is_file() and _has_right_checksum(cached, public):
        return cached
    return None


def _copy_in_data_folder(public: PublicFile) -> Path | None:
    """Look for the file in the data folder, under its whole path and then under its name alone."""
    folder = os.environ.get(FOLDER_VARIABLE)
    if not folder:
        return None
    for name in (public.file, Path(public.file).name):
        path = Path(folder, name)
        if path.is_file():
            return path
    return None


def _path_in_cache(public: PublicFile) -> Path:
    """Return where the cache keeps the file, whether or not it is there."""
    import pooch  # slow to load

    return Path(pooch.os_cache("neural-enkf"), public.file)


def _has_right_checksum(path: Path, public: PublicFile) -> bool:
    """Return whether the file at this path is a true copy of the public one."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == public.sha256


def _where_to_save(public: PublicFile) -> str:
    """Say where the user should put a copy that they fetch by hand."""
    folder = os.environ.get(FOLDER_VARIABLE)
    if folder:
        return str(Path(folder, public.file))
    return f"{_path_in_cache(public)}, or in a folder that {FOLDER_VARIABLE} names"
