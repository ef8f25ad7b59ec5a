"""Writing a file whole or not at all."""

import os
import secrets
from contextlib import suppress
from os import PathLike
from pathlib import Path

from ko_jax.errors import InputError

FilePath = str | PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | PathLike) or not os.fspath(path):
        raise InputError(f"Expected the path of a file or folder; got {path!r}.")
    return Path(path).expanduser()


def make_folder(path: FilePath) -> Path:
    """Create a folder for results, so that a bad path is found before a long run and not after it."""
    folder = as_path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot make the folder '{folder}': {cause}. Choose another place.") from error
    if not os.access(folder, os.W_OK):
        raise InputError(f"The folder '{folder}' is read-only. Choose another place.")
    return folder


def write_file(path: FilePath, content: str | bytes) -> Path:
    """Write beside the target, then rename: an interrupted write leaves the earlier file as it was."""
    target = as_path(path)
    if target.is_dir():
        raise InputError(f"'{target}' is a folder. Give the name of a file.")
    draft = make_folder(target.parent) / f".{secrets.token_hex(8)}.partial"
    try:
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        cure = "Close it if another program has it open, or choose another place."
        raise InputError(f"Cannot write '{target}': {error.strerror}. {cure}") from error
    finally:
        with suppress(OSError):
            draft.unlink()
    return target
