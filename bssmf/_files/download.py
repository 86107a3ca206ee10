"""Find a data set's file in the data folder, downloading it if it is absent."""

import os
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pooch


@dataclass(frozen=True)
class Source:
    """One download: a file, or a zip archive whose `members` lie in `folder`."""

    folder: str
    urls: tuple[str, ...]
    checksum: str | None
    members: tuple[str, ...] = ()


def data_folder() -> Path:
    """The folder in `BSSMF_DATA`, or else the user's cache folder."""
    return Path(os.environ.get("BSSMF_DATA") or pooch.os_cache("bssmf")).expanduser()


def fetch(source: Source, name: str) -> Path:
    """Return the path of a file. One that is there is used as it is, and nothing is written."""
    path = data_folder() / source.folder / name
    if path.is_file():
        return path
    failures = []
    for url in source.urls:
        try:
            _download(source, url, path)
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            failures.append(" ".join(str(error).split()))
        else:
            return path
    raise OSError(
        f"Could not download {name}. Get it from {' or '.join(source.urls)} and put it in "
        f"{path.parent}, or set BSSMF_DATA to a folder that holds {source.folder}/{name} "
        f"or is writable. Cause: {'; '.join(failures)}"
    )


def _download(source: Source, url: str, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Files get their names only when complete, so an interrupted download is never trusted.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        download = Path(pooch.retrieve(url, source.checksum, fname="download", path=scratch))
        if not source.members:
            download.replace(path)
            return
        with zipfile.ZipFile(download) as archive:
            files = [Path(archive.extract(f"{source.folder}/{m}", scratch)) for m in source.members]
        for file in files:
            if not path.with_name(file.name).exists():
                file.replace(path.with_name(file.name))
