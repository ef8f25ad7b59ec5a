"""The students over whom means are taken: their scores, their design, and their groups by any column of the data."""

import os
from typing import Any

import numpy as np
import pandas as pd

from ko_jax.data import survey_design
from ko_jax.data.column import Column, to_column
from ko_jax.data.dataset import Roster
from ko_jax.data.ledger import Ledger
from ko_jax.data.loading import read_by
from ko_jax.design import Design
from ko_jax.errors import InputError


def sources_as_they_are(data: Any) -> tuple[Any, ...]:
    """Keep later edits to a frame, and a change of folder, from reaching them. pandas copies cells only if edited."""
    return tuple(
        each.copy(deep=False) if isinstance(each, pd.DataFrame) else os.path.abspath(os.path.expanduser(each))
        for each in (data if isinstance(data, list | tuple) else [data])
    )


def file_stamps(sources: tuple[Any, ...]) -> dict[str, tuple[int, int]]:
    files = {path: os.stat(path) for path in sources if isinstance(path, str) and os.path.isfile(path)}
    return {path: (status.st_size, status.st_mtime_ns) for path, status in files.items()}


def roster_design(roster: Roster) -> Design:
    roles, columns, ledger = roster.roles, roster.columns, Ledger()
    levels = [columns[name] for name in roles.cluster]
    clusters = survey_design.build_clusters(levels, False, ledger) if levels else None
    method = roster.spec.replicate_method
    design = survey_design.build_design(columns, roles, method, clusters, roster.rows.size, ledger)
    ledger.checkpoint()
    return design


def roster_scores(roster: Roster) -> np.ndarray:
    """Return the observed outcome or its plausible values, in the file's units."""
    return np.column_stack([roster.columns[name].values() for name in roster.roles.outcome])


def column_of(roster: Roster, name: str) -> Column:
    """Return a column as the data have it, with no level merged and no gap filled."""
    if name in roster.columns:
        return roster.columns[name]
    now = file_stamps(roster.sources)
    if changed := [path for path, stamp in roster.stamps.items() if now.get(path) != stamp]:
        raise InputError(
            f"by={name!r} is read from the data, and {changed[0]!r} has changed or gone since the fit. Fit again."
        )
    series = read_by(roster.sources, roster.spec, name)
    return to_column(str(series.name), series, series.attrs).take(roster.rows)
