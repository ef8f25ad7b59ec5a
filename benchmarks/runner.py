"""A benchmark's command: replications that are saved as they end and resume, and the rows that are made from them."""

import argparse
import fnmatch
import json
import shutil
import subprocess
import sys
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.tables import PAGES, STAMP, Table, page_of, write

ROOT = Path(__file__).parents[1]
RUNS = ROOT / "benchmarks" / "runs"
MEASURED = ("ko_jax", "benchmarks")
FIRST_SEED = 1000  # The method's constants were chosen on lower seeds.


class Study(NamedTuple):
    replicate: Callable[[int], Mapping[str, Any]]  # From a seed to its measures, which are numbers or text.
    replications: int = 50


def in_parts(part: object, measures: Mapping[str, Any]) -> dict[str, Any]:
    """Mark the measures of one of the rows that a study gives."""
    return {f"{part}:{name}": value for name, value in measures.items()}


def commit() -> str:
    """Return the last commit that changed the code. Edits since then add a `+` and their checksum."""

    def git(*words: str) -> bytes:
        return subprocess.check_output(["git", *words, "--", *MEASURED], cwd=ROOT)

    edits = git("diff", "HEAD")
    return git("log", "-1", "--format=%H").decode()[:7] + f"+{zlib.crc32(edits):x}" * bool(edits)


def run(study: Study, count: int, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        if not (path := folder / f"{seed}.json").exists():
            measures = {
                name: own if isinstance(own, str) else float(own) for name, own in study.replicate(seed).items()
            }
            path.with_suffix(".part").write_text(json.dumps(measures))
            path.with_suffix(".part").replace(path)


def rows_from(table: Table, study: str, folder: Path) -> dict[str, dict[str, str]]:
    """Return the cells of the rows that rest on this study. The folder holds one commit's replications."""
    rows = {}
    for label, source in table.rows.items():
        names, _, part = source.partition(":")
        saved = {
            name: pd.DataFrame([json.loads(path.read_text()) for path in sorted((folder / name).glob("*.json"))])
            for name in names.split()
        }
        if study in saved and (seeds := min(map(len, saved.values()))):
            runs = pd.concat(saved)
            runs = pd.DataFrame({**runs, **{name.removeprefix(f"{part}:"): runs[name] for name in runs if ":" in name}})
            cells = {heading: cell(runs) for heading, cell in table.columns.items() if callable(cell)}
            rows[label] = cells | {STAMP: f"{seeds}, {folder.name}"}
    return rows


def main(studies: Mapping[str, Study], tables: Sequence[Table], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", default=["*"], help=f"patterns, from: {', '.join(studies)}")
    parser.add_argument("--seeds", type=int, help="instead of each study's own number; 0 writes what is saved")
    parser.add_argument("--again", action="store_true", help="discard what these studies saved at this commit")
    parser.add_argument("--pages", type=Path, default=PAGES, help="the folder of the pages to write into")
    arguments, folder = parser.parse_args(), RUNS / Path(sys.argv[0]).stem / commit()
    if unknown := [pattern for pattern in arguments.names if not fnmatch.filter(studies, pattern)]:
        parser.error(f"No study is called {', '.join(unknown)}. They are {', '.join(studies)}.")
    for table in tables:
        page_of(table, arguments.pages)  # A wrong folder should not cost an hour.
    for name in dict.fromkeys(name for pattern in arguments.names for name in fnmatch.filter(studies, pattern)):
        if arguments.again:
            shutil.rmtree(folder / name, ignore_errors=True)
        run(studies[name], studies[name].replications if arguments.seeds is None else arguments.seeds, folder / name)
        for table in tables:
            if rows := rows_from(table, name, folder):
                print(write(table, rows, arguments.pages), flush=True)
