"""Other people's measurements, which a case names by their public address and their checksum."""

import hashlib
import os
from pathlib import Path
from typing import Annotated

from pydantic import Field

from neural_enkf.errors import InputError
from neural_enkf.support.schema import Inside, Positive, Settings, Whole

FOLDER_VARIABLE = "NEURAL_ENKF_DATA"


class PublicFile(Settings):
    file: Inside  # its path in the data folder, and in the cache
    url: Annotated[str, Field(pattern=r"^https?://")]
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
    columns: list[str] | None = None  # in place of the file's own header
    header_lines: Whole = 1  # that those replace
    sampling: Positive | None = None  # the time between its rows, from 0, in place of a time column


def _cached(public: PublicFile) -> Path:
    import pooch  # slow to load

    return Path(pooch.os_cache("neural-enkf"), public.file)


def _is_whole(path: Path, public: PublicFile) -> bool:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == public.sha256


def at_hand(public: PublicFile) -> Path | None:
    """From the user's folder, or else from the cache."""
    if folder := os.environ.get(FOLDER_VARIABLE):
        copies = [Path(folder, name) for name in (public.file, Path(public.file).name)]
        if path := next(filter(Path.is_file, copies), None):
            if not _is_whole(path, public):
                raise InputError(
                    f"{path}: its SHA-256 is not {public.sha256}; fetch it again from {public.url}"
                )
            return path
    cached = _cached(public)
    return cached if cached.is_file() and _is_whole(cached, public) else None


def fetch(public: PublicFile) -> Path:
    if path := at_hand(public):
        return path
    import pooch

    cached = _cached(public)
    try:
        pooch.retrieve(public.url, f"sha256:{public.sha256}", cached.name, cached.parent)
    except (OSError, ValueError) as error:  # pooch raises the second for a wrong checksum
        folder = os.environ.get(FOLDER_VARIABLE)
        raise InputError(
            f"{public.file}: cannot be downloaded: {error}\nFetch {public.url} and save it as "
            + (
                f"{Path(folder, public.file)}"
                if folder
                else f"{cached}, or in a folder that {FOLDER_VARIABLE} names"
            )
        ) from error
    return cached
