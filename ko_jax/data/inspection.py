"""What an analysis would make of each column, before anything is fitted."""

from typing import Any

import pandas as pd

from ko_jax.data.column import Column
from ko_jax.data.ledger import Ledger
from ko_jax.data.prepare import Preparation
from ko_jax.data.screening.column_types import infer_type
from ko_jax.data.spec import data_spec
from ko_jax.notes import texts


def inspect(data: Any, **data_arguments: Any) -> pd.DataFrame:
    """Return each column's role, type, share of gaps, number of distinct values, label and doubts.

    It takes the data arguments of `select`, and needs none of them. What `select` would refuse shows as a doubt that
    starts with "Refused: ". `attrs["notes"]` holds the notes and refusals in full, with those on the data as a whole.
    """
    ledger = Ledger(strict=False)
    preparation = Preparation(data, data_spec(**data_arguments), ledger)
    as_read = dict(preparation.columns)
    preparation.run()
    ledger.include(preparation.school_ledger)
    roles = preparation.all_roles
    scale_of = {name: scale for scale, names in roles.scales.items() for name in names}

    def describe(name: str, column: Column) -> tuple[Any, ...]:
        owners = {name, scale_of.get(name, name)}
        doubts = dict.fromkeys([*ledger.on(name), *ledger.on(scale_of.get(name, name))])
        role = "left out" if owners & ledger.left_out else roles.role_of.get(name, "unused")
        kind = infer_type(column) if name in roles.scales else ledger.types.get(name, infer_type(column))
        gaps = 1 - column.observed / max(1, len(column.codes))
        return role, kind, gaps, column.size, column.label, " ".join(doubts)

    table = pd.DataFrame(
        [describe(name, column) for name, column in as_read.items()],
        index=pd.Index(list(as_read), name="column"),
        columns=["role", "type", "gaps", "distinct", "label", "doubts"],
    )
    table.attrs["notes"] = [f"Refused: {message}" for message in ledger.refusals] + texts(ledger.notes)
    return table
