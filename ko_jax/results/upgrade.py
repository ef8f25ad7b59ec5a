"""An older file in today's form."""

from dataclasses import replace
from typing import Any

from ko_jax.notes import Note, from_text
from ko_jax.results import verdicts


def note_from(text: str | Note) -> Note:
    """File a note that was saved as a string."""
    if isinstance(text, Note):
        return text
    check: Any = verdicts._kind_of(text)
    note = from_text(text, check)
    return replace(note, severity="limit") if verdicts.is_doubt(text) and not note.is_warning else note
