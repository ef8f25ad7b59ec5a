"""What a result shows through its documented names, in a form that can be kept as JSON and compared."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

NAMES = (
    *("selected", "bound", "notes", "intercept", "residual_variance", "r_squared", "icc", "thresholds", "table"),
    *("effects", "coefficients", "covariance", "predictors", "items", "traces", "convergence", "statistics"),
    *("quality", "interactions", "frequencies", "samples", "correlations"),
)


def _digest(value):
    if not isinstance(value, pd.DataFrame | pd.Series):
        return float(f"{value:.6g}") if isinstance(value, float) else value
    frame = pd.DataFrame(value)
    numbers = frame.select_dtypes(["number", "bool"]).astype(float).fillna(0).to_numpy()
    total = float(np.abs(numbers).sum(axis=1) @ np.arange(1, len(frame) + 1))
    return f"{len(frame)} rows of {', '.join(map(str, frame.columns))}: {total:.6g}"


def shown(result):
    found = {name: _digest(value) for name in NAMES if (value := getattr(result, name, None)) is not None}
    with tempfile.TemporaryDirectory() as folder:
        sheets = pd.read_excel(result.export(Path(folder) / "all.xlsx"), sheet_name=None)
    found["sheets"] = list(sheets)
    found |= {name: sheets[name].astype(str).agg(": ".join, axis=1).tolist() for name in sheets if name == "checks"}
    if (schools := getattr(result, "schools", None)) is not None:
        found["schools"] = shown(schools)
    if (results := getattr(result, "results", None)) is not None:
        found["results"] = {str(value): shown(each) for value, each in results.items()}
    return found
