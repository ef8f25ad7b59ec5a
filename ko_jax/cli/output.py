"""Where results go: tables to standard output, notes to standard error, and files to the folder of --out."""

import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ko_jax.cli.config import HEADER
from ko_jax.errors import InputError
from ko_jax.report import export, text
from ko_jax.report.content import Table
from ko_jax.report.files import make_folder, write_file
from ko_jax.results import levels
from ko_jax.results.fitted import Shown
from ko_jax.results.storage import SUFFIX
from ko_jax.results.study import file_stem

RUN_FILE = "run.toml"
SCALARS = ("intercept", "residual_variance", "r_squared", "icc")
PAPER_TABLES = ("effects", "school_effects")
FURTHER_TABLES = (*PAPER_TABLES, "schools", "school_coefficients", "correlations", "samples")
SEPARATE_TABLES = ("selection", "coefficients", "frequencies", "power", "false_selections", *FURTHER_TABLES)
WRITTEN_NAMES = (
    *(f"{name}.csv" for name in (*SEPARATE_TABLES, "plausible_values", "imputations", "sensitivity")),
    "means.csv",
    "replicated.csv",
    "comparison.csv",
    "tables.xlsx",
    "summary.txt",
)


def say(message: str) -> None:
    if message:
        print(message, file=sys.stderr)


def emit(format: str, printed: Callable[[], str], frame: pd.DataFrame, content: Callable[[], Any]) -> None:
    """Print one of a result's three forms: its text, its main table as CSV, or its `content` as JSON."""
    if format == "table":
        print(printed(), flush=True)
    else:
        print(export.csv_text(frame) if format == "csv" else export.json_text(content()), end="", flush=True)


def emit_result(
    result: Shown, format: str, name: str | None, notes_at: str | None = None, selected_only: bool = False
) -> None:
    """The bookkeeping notes fold away only if `notes_at` says where they are kept."""
    summary, tables = result._summary(), result._tables()
    export.pick(tables, name)
    table = export.pick(export.only_selected(tables, name) if selected_only else tables, name)
    is_one_table = name or selected_only
    emit(
        format,
        lambda: text.table_text(table) if is_one_table else text.result_text(summary),
        table.frame,
        lambda: export.records(table.frame) if is_one_table else as_json(result),
    )
    if format != "table":
        say(text.paragraph(summary.headline))
    if trust := text.trust_text(summary, notes_at):
        say(f"\n{trust}")


def as_json(result: Any) -> dict[str, Any]:
    tables = {name: table.frame for name, table in result._tables().items()}
    further = {name: export.records(tables[name]) for name in (*FURTHER_TABLES, "checks") if name in tables}
    if hasattr(result, "by"):
        results = {value: as_json(selection) for value, selection in result.results.items()}
        return {"by": result.by, "results": results, **further, "failures": result.failures, "notes": result.notes}
    if not hasattr(result, "record"):
        return {name: export.records(frame) for name, frame in tables.items()} | {"notes": result.notes}
    content = {}
    if hasattr(result, "selected"):
        level, table = levels.as_argument(result.level), export.records(result.table)
        content = {"selected": result.selected, "level": level, "bound": result.bound, "table": table}
    if hasattr(result, "coefficients"):
        content["coefficients"] = export.records(result.coefficients)
    content |= {name: getattr(result, name) for name in SCALARS if getattr(result, name, None) is not None}
    if getattr(result, "thresholds", None) is not None:
        content["thresholds"] = result.thresholds.to_dict()
    about = {"students": result.record.facts.students, "settings": result.record.settings, "notes": result.notes}
    return content | further | about


def prepare_folder(arguments: Mapping[str, Any]) -> Path | None:
    """Make the folder of --out before the run, and refuse one in which a result would replace the user's file."""
    if "out" not in arguments:
        return None
    folder = make_folder(arguments["out"])
    inputs: Iterable[str] = filter(None, [*arguments.get("data", []), arguments.get("item_params")])
    taken = [path.name for path in map(Path, inputs) if path.parent == folder and path.name.lower() in WRITTEN_NAMES]
    if (folder / RUN_FILE).is_file() and not (folder / RUN_FILE).read_bytes().startswith(HEADER.encode()):
        taken.append(RUN_FILE)
    if taken:
        raise InputError(f"The results would replace your {taken[0]} in '{folder}'. Choose another folder for --out.")
    return folder


def write_frame(path: Path, frame: pd.DataFrame) -> None:
    write_file(path, export.csv_text(frame))


def _write_table(tables: Mapping[str, Table], name: str, folder: Path, stem: str) -> None:
    """The tables are built once for all the files, which `export` would do for each."""
    for suffix in (".csv", ".tex", ".docx")[: 3 if name in PAPER_TABLES else 2]:
        export.write_tables(folder / f"{stem}{suffix}", tables, name, (), selected_only=False)


def write_result(result: Any, folder: Path) -> None:
    if hasattr(result, "save"):
        result.save(folder / f"result{SUFFIX}")
    write_file(folder / "summary.txt", f"{text.summary_text(result._summary(), None)}\n")
    tables = result._tables()
    for name in (name for name in tables if name in SEPARATE_TABLES):
        _write_table(tables, name, folder, name)
    result.export(folder / "tables.xlsx")
    if hasattr(result, "report"):
        result.report(folder / "report.html")
    if hasattr(result, "by"):
        for value, selection in result.results.items():
            selection.report(folder / f"{file_stem(result.by, value)}.html")
    say(f"Wrote the results to '{folder}'.")


def write_answer(answer: Any, folder: Path, stem: str) -> None:
    """Write the answer to a question across a study's groups, beside the study's own files."""
    tables = answer._tables()
    _write_table(tables, next(iter(tables)), folder, stem)
    if hasattr(answer, "save"):
        answer.save(folder / f"{stem}{SUFFIX}")
    if hasattr(answer, "report"):
        answer.report(folder / f"{stem}.html")
