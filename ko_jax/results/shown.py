"""What every result can do: print, export, report and save. `report` has the words and the pictures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from ko_jax.errors import InputError
from ko_jax.notes import Note, texts
from ko_jax.report import export, text
from ko_jax.report.content import Document
from ko_jax.report.files import FilePath, write_file
from ko_jax.results import storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_scale(points: float, per: str, origin: float = 0) -> None:
    if not (isinstance(points, Real) and 0 < float(points) < math.inf):
        raise InputError(f"points must be a positive number, such as 100; got {points!r}.")
    if not (isinstance(origin, Real) and math.isfinite(origin)):
        raise InputError(f"origin must be a number, such as 500; got {origin!r}.")
    if per not in ("unit", "sd"):
        raise InputError(f"per must be 'unit' (of the trait) or 'sd' (its SD in this sample); got {per!r}.")


class Shown(ABC):
    """Prints its summary in a terminal and in a notebook, and exports its tables."""

    remarks: Any  # The `notes` as data.

    def __init_subclass__(cls) -> None:
        # Otherwise `dataclass` gives each subclass a repr that lists its fields.
        cls.__repr__ = Shown.__repr__  # type: ignore[method-assign]

    @abstractmethod
    def document(self) -> Document: ...

    @property
    def notes(self) -> list[str]:
        """What was dropped, recoded or doubted. A doubt about validity starts with "Warning: "."""
        return texts(self.remarks)

    def __repr__(self) -> str:
        return text.summary_text(self.document().summary, "See .notes.")

    def _repr_html_(self) -> str:
        from ko_jax.report.html import render

        return render("summary", summary=self.document().summary)

    def export(self, path: FilePath, table: str | None = None, *, selected_only: bool = False) -> Path:
        """Write a table to a .csv, .xlsx, .tex or .docx file. "effects" is the one for a paper.

        By default a workbook takes all the tables, a Word file the effects, and the others the main table.
        """
        return export.write_tables(path, self.document(), table, selected_only)


class Result(Shown):
    """A result that is also drawn, reported and saved."""

    KIND: ClassVar[str]  # Its name in a saved file.
    PLOTS: ClassVar[tuple[str, ...]] = ()  # The kinds that `plot` takes, the default first.
    record: Any
    live: Any = None  # The data and the fitted state. Never saved.

    @property
    def remarks(self) -> Sequence[Note]:
        return self.record.notes

    def saved(self) -> storage.Saved:
        return storage.of_record(self.KIND, self.record)

    def on_scale(self, points: float = 100, *, per: str = "unit", origin: float = 0) -> Self:
        """Return this result with its coefficients, intercept and residual variance on a reporting scale.

        The score is origin + points·θ with per="unit", and origin + points·(θ − mean)/SD with per="sd".
        """
        check_scale(points, per, origin)
        record = self.record.with_facts(scale_points=float(points), scale_per=per, scale_origin=float(origin))
        return replace(self, record=record)  # type: ignore[type-var]

    def scaled_like(self, other: "Result") -> Self:
        facts = other.record.facts
        if facts.scale_points is None:
            return self
        return self.on_scale(facts.scale_points, per=facts.scale_per, origin=facts.scale_origin)

    def plot(self, kind: str | None = None) -> "Figure":
        """Draw "effects", "bends", "coefficients", "missing", "convergence", "frequencies" or "quality".

        The last two are a selection's. A study has one plot, of its selections side by side.
        """
        from ko_jax.report.pages import plot

        return plot(self, kind)

    def report(self, path: FilePath) -> Path:
        """Write one self-contained HTML page: the findings, the checks, the methods, and all tables and plots."""
        from ko_jax.report.pages import page_html

        return write_file(path, page_html(self))

    def save(self, path: FilePath) -> Path:
        """Write this result, without any student's data, to a file that `ko.load` reads."""
        return storage.save(path, self.saved())

    def _live_for(self, method: str) -> Any:
        if self.live is None:
            raise InputError(
                f"{method}() needs the students' data, which a saved result or one from a study does not hold. "
                f"Run ko.select or ko.fit again, and call {method}() on what it returns."
            )
        return self.live
