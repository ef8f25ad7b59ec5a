"""A note is data, from screening to the report. Nothing reads its text."""

from dataclasses import dataclass
from typing import Literal

# The check under which a note is filed.
Topic = Literal[
    "data", "groups", "design", "outcome", "items", "fit", "knockoffs", "overlap", "products", "bias", "level"
]
# A warning doubts what was found. A limit explains what could not be found. Either makes its check doubted.
Severity = Literal["information", "limit", "warning"]


@dataclass(frozen=True)
class Note:
    text: str
    check: Topic = "data"
    severity: Severity = "information"
    subjects: tuple[str, ...] = ()  # The columns, items or predictors that it is about.

    def __str__(self) -> str:
        return f"Warning: {self.text}" if self.severity == "warning" else self.text


def warning(text: str, check: Topic, subjects: tuple[str, ...] = ()) -> Note:
    return Note(text, check, "warning", subjects)
