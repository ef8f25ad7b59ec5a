"""Column names and shell patterns, resolved against a header."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase

from ko_jax.data.codes import as_list
from ko_jax.errors import InputError

INVISIBLE = "\ufeff\u200b\u200e\u200f"


def tidy_name(name: object) -> str:
    return " ".join(str(name).strip(INVISIBLE).split())


def match(patterns: str | Iterable[str] | None, columns: Iterable[str], argument: str) -> list[str]:
    """Return the columns that `patterns` name, each once: names in the order given, a pattern's in file order.

    An exact name wins over its reading as a pattern. `argument` names the caller's option in the error.
    """
    known = dict.fromkeys(columns)
    found: list[str] = []
    for pattern in map(str, as_list(patterns) if patterns is not None else ()):
        hits = [pattern] if pattern in known else [name for name in known if fnmatchcase(name, pattern)]
        if not hits:
            raise InputError(f"{argument}: no column matches {pattern!r}.{_hint(pattern, list(known))}")
        found += hits
    return list(dict.fromkeys(found))


def nearest(name: str, candidates: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the candidate that is closest to `name`, or "" if none is close."""
    folded = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    close = get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(values: Iterable[object], most: int = 6) -> str:
    """Return the first few values for a message, and how many more there are."""
    shown = [repr(str(value)) if isinstance(value, str) else str(value).removesuffix(".0") for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def _hint(pattern: str, columns: Sequence[str]) -> str:
    other_case = [name for name in columns if fnmatchcase(name.casefold(), pattern.casefold())]
    if other_case:
        return f" Letter case matters. Did you mean {listing(other_case, 3)}?"
    return nearest(pattern, columns) or (f" The columns are {listing(columns)}." if columns else "")
