"""The table of effects as a paper sets it: one row a predictor, in words and rounded figures."""

import pandas as pd

from ko_jax.report import findings
from ko_jax.report.content import Grid, Table, grid, one_line

LONGEST_UNWRAPPED = 24


def is_of_effects(frame: pd.DataFrame) -> bool:
    return {"comparison", "effect", "share"} <= set(frame.columns)


def _p_text(p: float) -> str:
    return "" if pd.isna(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _effect_grid(frame: pd.DataFrame) -> Grid:
    places, rows = findings.decimals(frame["se"].to_numpy()), []
    outer = [one_line(name) for name in frame.index.names[:-1]]
    names = frame.index.get_level_values(-1)
    labels = frame["label"].groupby(names).first()
    alike = set(labels.index[labels.duplicated(keep=False)])
    for key, name, row in zip(frame.index, names, frame.to_dict("records"), strict=True):
        label = name if not row["label"] else f"{row['label']} ({name})" if name in alike else row["label"]
        unit = row.get("tested_as", name)
        role = "" if unit == name else f" (in group {unit})" if unit else " (control)"
        effect, se, lower, upper = (
            findings.number(row[column], places) for column in ("effect", "se", "lower", "upper")
        )
        words = [
            *(key[:-1] if outer else ()),
            f"{label}{role}",
            "; ".join(filter(None, [row["comparison"], row["shape"]])),
        ]
        figures = [effect, se, f"[{lower}, {upper}]", _p_text(row["p"]), f"{100 * row['share']:.1f}"]
        rows.append([*map(one_line, words), *figures])
    header = [*outer, "Predictor", "Comparison", "Effect", "SE", "95% interval", "p", "Share, %"]
    return Grid(header, rows, [False] * (len(outer) + 2) + [True] * 5)


def typeset(table: Table) -> tuple[Grid, list[bool], str]:
    """Return any table's cells, which of its rows are bold, and the note that goes under it."""
    frame = table.frame
    if not is_of_effects(frame):
        return grid(frame), [False] * len(frame), one_line(table.caption)
    selected = frame["selected"].tolist() if "selected" in frame else []
    bold = selected if not all(selected) else [False] * len(frame)
    key = "Selected predictors are in bold." * any(bold)
    if selected and not key:
        key = f"{'All' if selected[0] else 'None of'} these were selected."
    return _effect_grid(frame), bold, one_line(f"{table.caption} {key}".strip())
