"""One opener for each file format. The contents decide where they can, since extensions are often wrong."""

import csv
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

import pandas as pd
import pyarrow as pa
import pyreadstat

from ko_jax.data.files.delimited import open_delimited
from ko_jax.data.files.frames import open_frame, open_parquet
from ko_jax.data.files.statistical import READERS, open_statistical
from ko_jax.data.files.table import SourceTable
from ko_jax.data.names import nearest
from ko_jax.data.spec import DataSpec, Source
from ko_jax.errors import InputError

DAMAGE = (OSError, EOFError, BadZipFile, ParseError, zlib.error, csv.Error, pa.ArrowInvalid, UnicodeError)


def open_table(source: Source, frame_name: str, spec: DataSpec) -> SourceTable:
    """Read the header of a file or a frame."""
    if isinstance(source, pd.DataFrame):
        return open_frame(source, frame_name)
    path = _existing(source)
    name, suffix = repr(path.name), path.suffix.lower()
    with explaining_damage(name):
        with path.open("rb") as file:
            start = file.read(4)
        if start in (b"$FL2", b"$FL3") or suffix in READERS:
            return open_statistical(path, ".sav" if start.startswith(b"$FL") else suffix, spec.encoding)
        if start == b"PAR1" or suffix == ".parquet":
            return open_parquet(path)
        if start == b"PK\x03\x04":
            from ko_jax.data.files.excel import open_excel  # openpyxl is slow to import.

            return open_excel(path, spec.sheet, spec.header, spec.decimal)
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{name} is an old or password-protected Excel file. Save it as a plain .xlsx or CSV.")
        return open_delimited(path, spec.encoding, spec.header, spec.decimal)


@contextmanager
def explaining_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (*DAMAGE, pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error) or "character set" in str(error):
            raise InputError(
                f"{name} is not in the expected encoding, or is damaged ({error}). Save it as UTF-8, or give the "
                "encoding= that it has, such as 'latin-1' or 'cp1254'."
            ) from error
        raise InputError(f"{name} cannot be read: {error}. Is it damaged, cut short or in another format?") from error


def _existing(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path or a pandas DataFrame, not a {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        raise InputError(f"{str(path)!r} is a folder. Name a file in it.")
    if not os.path.isfile(path):
        beside = [file.name for file in path.parent.glob("*")] if os.path.isdir(path.parent) else []
        raise InputError(f"There is no file {str(path)!r}.{nearest(path.name, beside)}")
    return path
