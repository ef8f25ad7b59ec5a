"""One opener for each file format. The contents decide where they can, since extensions are often wrong."""

import csv
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile, ZipFile

import pandas as pd
import pyarrow as pa
import pyreadstat

from ko_jax.data.formats.delimited import open_delimited
from ko_jax.data.formats.frames import open_frame, open_parquet
from ko_jax.data.formats.statistical import READERS, open_statistical
from ko_jax.data.formats.table import Table
from ko_jax.data.names import listing, nearest
from ko_jax.data.spec import Source
from ko_jax.errors import InputError

DAMAGE = (OSError, EOFError, BadZipFile, ParseError, zlib.error, csv.Error, pa.ArrowInvalid)


def open_table(
    source: Source,
    frame_name: str = "the DataFrame",
    *,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read the header of a file or a frame."""
    if isinstance(source, pd.DataFrame):
        return open_frame(source, frame_name)
    path = _existing(source)
    name, suffix = repr(path.name), path.suffix.lower()
    with explaining_damage(name):
        with path.open("rb") as file:
            start = file.read(4)
        if start in (b"$FL2", b"$FL3"):
            return open_statistical(path, ".sav", encoding)
        if suffix in READERS:
            return open_statistical(path, suffix, encoding)
        if start == b"PAR1" or suffix == ".parquet":
            return open_parquet(path)
        if start == b"PK\x03\x04":
            with ZipFile(path) as archive:
                members = archive.namelist()
            if "xl/workbook.xml" not in members:
                raise InputError(f"{name} is an archive of {listing(members, 3)}. Unpack it, or save it as .xlsx.")
            from ko_jax.data.formats.excel import open_excel  # openpyxl is slow to import.

            return open_excel(path, sheet, header, decimal)
        if start == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{name} is an old or password-protected Excel file. Save it as a plain .xlsx or CSV.")
        return open_delimited(path, encoding, header)


@contextmanager
def explaining_damage(name: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise InputError(
            f"{name} is not text in the expected encoding ({error}). Save it as UTF-8, or give its encoding=."
        ) from error
    except (*DAMAGE, pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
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
