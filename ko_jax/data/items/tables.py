"""Published item parameters, brought to the form slope·θ + intercept."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ko_jax.data.files.reading import Sources
from ko_jax.data.names import listing, nearest
from ko_jax.data.spec import DataSpec, Source
from ko_jax.errors import InputError
from ko_jax.notes import Note, warning

CONVENTIONS = {  # The log-odds of score k against score k − 1.
    "intercept": "slope·θ + intercept_k",
    "pisa": "D·a·(θ − b + d_k)",
    "timss": "D·a·(θ − b + d_k)",
    "conquest": "D·a·(θ − b − τ_k)",
    "absolute": "D·a·(θ − b_k)",
    "mirt": "a1·θ + d_k − d_(k−1)",
}
CHOICES = "The conventions are " + "; ".join(f"{name!r}, {form}" for name, form in CONVENTIONS.items()) + "."
HEADINGS = {  # In lower case, without spaces, punctuation or what is in brackets. A group is the step's number.
    "item": r"item|itemid|itemname",
    "model": r"model|itemmodel|irtmodel|itemtype",
    "slope": r"slope|a[ij1]?|discrimination",
    "intercept": r"intercept(\d*)",
    "difficulty": r"(?:difficulty|location|b[ij]?)(\d*)",
    "step": r"(?:step|d[ij]?|tau)([1-9]\d*)",
    "easiness": r"d",  # mirt's intercept, its d0, its weights of the scores, and its slopes on further traits.
    "origin": r"d0",
    "weight": r"ak(\d+)",
    "further_slope": r"a([2-9])",
    "guessing": r"guessing|guess|c[ij]?|g|lowerasymptote",
    "ceiling": r"u|upperasymptote",
    "residual_sd": r"residualsd",
}
GRADED_CONVENTIONS = (None, "intercept", "absolute", "mirt")  # The others are those of partial credit tables.
Role = tuple[str, int]  # What a column holds, and for which step; 0 where it has no number.


def read_item_params(
    source: Source,
    convention: str | None = None,
    scaling: float | None = None,
    model: str | None = None,
    columns: Collection[str] | None = None,
) -> pd.DataFrame:
    """Return slope, intercept1, ..., guessing and residual_sd by item, with notes in `attrs["notes"]`.

    Score k has the log-odds slope·θ + intercept_k against score k − 1. Without a `convention` the table must have
    those columns, and `scaling` multiplies them. With one, its own columns are used, and `scaling` is its D.
    With `model="graded"` the log-odds are those of score k or more against less.
    The table must have a row for one of the data's `columns`, if they are given.
    """
    if convention is not None and (convention := str(convention).lower()) not in CONVENTIONS:
        raise InputError(f"item_convention={convention!r} is unknown.{nearest(convention, CONVENTIONS)} {CHOICES}")
    table, graded = _Published(source, columns), model == "graded"
    table.refuse(table.names_model("nominal|nrm"), "a nominal model. Leave item_params out to estimate the items")
    if convention in (None, "intercept"):
        if not table.has("intercept") or not table.has("slope"):
            raise InputError(
                f"The item table has the columns {listing(table.frame.columns, 10)}, not 'slope' and 'intercept' (or "
                "'intercept1', 'intercept2', ...). Name its item_convention and its D (item_scaling, often 1.7 or 1). "
                + CHOICES
            )
        slope, intercepts = table.column("slope"), table.steps("intercept")
        table.doubt_padding(intercepts, "intercept")
    elif convention == "mirt":
        slope, intercepts = _from_mirt(table, named=bool(model) or table.has("model"), graded=graded)
    elif scaling is None:
        raise InputError(f"item_convention={convention!r} needs item_scaling, its D: 1.7 for PISA and TIMSS, or 1.")
    else:
        slope, intercepts = _from_difficulties(table, str(convention))
        table.note(f"Read the item parameters as {CONVENTIONS[str(convention)]} with D = {scaling:g}.")
    if scaling is not None and convention in (None, "intercept", "mirt"):
        table.note(f"Multiplied the item table's slopes and intercepts by {scaling:g}.")
    guessing, residual_sd = np.nan_to_num(table.column("guessing")), table.column("residual_sd")
    continuous, steps = ~np.isnan(residual_sd), (~np.isnan(intercepts)).sum(axis=1)
    table.refuse(np.isnan(slope), "no slope. Fill it in, or delete the row")
    table.refuse(steps == 0, "no intercept or difficulty. Fill it in, or delete the row")
    table.refuse((guessing < 0) | (guessing >= 1), "a guessing parameter outside [0, 1). Give it as a probability")
    table.refuse((guessing > 0) & ((steps > 1) | continuous), "guessing, which only right-or-wrong items can have")
    table.refuse(
        abs(table.column("ceiling") - 1) > 0,
        "an upper asymptote u other than 1. Only the 2PL, the 3PL, the GPCM and the graded model are supported",
    )
    for trait in (step for kind, step in table.roles if kind == "further_slope"):
        table.refuse(
            abs(table.column("further_slope", trait)) > 0, "a slope on a further trait. Give one trait's items"
        )
    table.refuse(residual_sd <= 0, "a residual_sd that is not positive. Leave it empty for a scored item")
    table.refuse(continuous & (steps > 1), "both a residual_sd and several steps. Leave one of them empty")
    table.refuse(continuous & (scaling not in (None, 1)), "a residual_sd, so item_scaling has no meaning. Leave it out")
    _check_model(table, intercepts, convention, graded=graded)
    factor = scaling or 1.0
    by_step = {f"intercept{step + 1}": factor * intercepts[:, step] for step in range(steps.max())}
    result = pd.DataFrame(
        {"slope": factor * slope, **by_step, "guessing": guessing, "residual_sd": residual_sd}, table.items
    )
    if unused := [name for name in table.frame if name not in table.used]:
        table.note(f"Did not use the item table's columns {listing(unused)}.")
    result.attrs["notes"] = table.notes
    return result


def _check_model(table: "_Published", intercepts: np.ndarray, convention: str | None, *, graded: bool) -> None:
    """The same numbers mean other items under the other model, wherever there are several steps."""
    several = (~np.isnan(intercepts)).sum(axis=1) > 1
    if not graded:
        table.refuse(several & table.names_model("grm|graded"), "a graded model. Give item_model='graded'")
        return
    table.refuse(
        several & (table.names_model("pcm|partial|rasch") | (convention not in GRADED_CONVENTIONS)),
        "partial credit parameters, by the table's model or its convention. Leave item_model='graded' out",
    )
    table.refuse(
        np.count_nonzero(np.diff(intercepts) >= 0, axis=1) > 0,
        "intercepts that do not fall from step to step, as a graded item's must. Check the table's model and signs",
    )
    if several.any():
        table.note("Read the item table as graded: step k is the log-odds of score k or more against less.")


class _Published:
    """The user's table, with its columns found by their headings and checked as they are taken."""

    def __init__(self, source: Source, columns: Collection[str] | None) -> None:
        sources, self.roles = Sources(source, DataSpec()), dict[Role, list[str]]()
        for name in sources.header:
            plain = re.sub(r"\(.*\)|[\W_]", "", name.lower())
            for kind, pattern in HEADINGS.items():
                if found := re.fullmatch(pattern, plain):
                    self.roles.setdefault((kind, int("".join(found.groups()) or 0)), []).append(name)
        self.used: set[str] = set()
        unnamed = [name for name in sources.header if name.startswith("Unnamed: ")]
        self.frame = sources.read(as_text=[*self.roles.get(("item", 0), ()), *unnamed])
        self.notes = [Note(f"Item table: {note}") for note in self.frame.attrs["notes"]]
        self.items = self._item_names([*filter(None, [self._name(("item", 0))]), *unnamed], columns)
        self.refuse(self.items.duplicated(), "several rows. Keep one")

    def names_model(self, pattern: str) -> np.ndarray:
        """Return whether each item's entry in the column of models, if there is one, holds this pattern."""
        if (name := self._name(("model", 0))) is None:
            return np.zeros(len(self.frame), bool)
        return self.frame[name].astype("str").str.contains(pattern, case=False, na=False).to_numpy(bool)

    def _item_names(self, candidates: list[str], columns: Collection[str] | None) -> pd.Index:
        """Take the names that the data know best: the IEA's "Item" spans a blank, a place in a block and the id."""
        options = {name: self.frame[name] for name in candidates if self.frame[name].notna().any()}
        if not pd.api.types.is_integer_dtype(self.frame.index):
            options[""] = pd.Series(self.frame.index.to_flat_index())
        if not options:
            raise InputError(f"The item table needs a column 'item'. It has {listing(self.frame.columns, 10)}.")
        spelled = {
            at: [f"{n:.15g}" if isinstance(n, float) else str(n).strip() for n in names]
            for at, names in options.items()
        }
        self.used.add(best := max(spelled, key=lambda at: len(set(spelled[at]) & set(columns or ()))))
        if (gaps := options[best].isna()).any():
            raise InputError(f"Row {gaps.argmax() + 1} of the item table has no item name. Add or delete it.")
        if columns is not None and not set(spelled[best]) & set(columns):
            raise InputError(
                f"`item_params` has rows for {listing(spelled[best], 3)}, but none for an item or an indicator "
                f"({listing(columns, 3) or 'there are none'}). Use the columns' names.",
                columns,
            )
        return pd.Index(spelled[best], name="item")

    def _name(self, role: Role) -> str | None:
        names = self.roles.get(role, [])
        if len(names) > 1:
            raise InputError(f"The item table's columns {listing(names)} all stand for the {role[0]}. Keep one.")
        self.used.update(names)
        return names[0] if names else None

    def has(self, kind: str) -> bool:
        return any(role[0] == kind for role in self.roles)

    def column(self, kind: str, step: int = 0) -> np.ndarray:
        """Return a column's numbers; all gaps where the table lacks it."""
        if (name := self._name((kind, step))) is None:
            return np.full(len(self.frame), np.nan)
        cells = self.frame[name]
        numbers = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
        bad = cells.notna().to_numpy() & ~np.isfinite(numbers)
        self.refuse(bad, f"{listing(cells[bad], 3)} in {name!r}. Write a finite number, or leave the cell empty")
        return numbers

    def steps(self, kind: str, *, plain: bool = True) -> np.ndarray:
        """Return the columns of steps 1, 2, .... A `plain` one, with no number, is an item's only step."""
        count = max((step for role, step in self.roles if role == kind), default=0)
        if count > len(self.roles):
            raise InputError(f"The item table has {kind} {count} without those before it. Number them 1, 2, ...")
        steps = np.column_stack([self.column(kind, step + 1) for step in range(max(count, 1))])
        if plain:
            only = self.column(kind)
            clash = np.abs(only - steps[:, 0]) > 0
            self.refuse(clash & (kind == "intercept"), "different values in 'intercept' and 'intercept1'. Keep one")
            steps[:, 0] = np.where(np.isnan(steps[:, 0]), only, steps[:, 0])
        self.refuse((np.diff(np.isnan(steps).astype(int)) < 0).any(axis=1), f"a gap before a later {kind}. Fill it in")
        return steps

    def note(self, text: str) -> None:
        self.notes.append(Note(text))

    def doubt_padding(self, steps: np.ndarray, kind: str) -> None:
        if len(items := self.items[(steps[:, 1:][:, -1:] == 0).any(axis=1)]):
            cure = "If the item has no such step, leave the cell empty."
            self.notes.append(warning(f"the last {kind} of {listing(items)} is 0. {cure}", subjects=items))

    def refuse(self, faulty: np.ndarray, problem: str) -> None:
        if len(items := self.items[faulty].unique()):
            raise InputError(f"In the item table, {listing(items)}: {problem}.", items)


def _from_mirt(table: _Published, *, named: bool, graded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a1, and d or d1, d2, ... For the GPCM mirt gives those by score, so the steps are their differences."""
    if not table.has("slope") or not (table.has("easiness") or table.has("step")):
        raise InputError(
            f"item_convention='mirt' needs the columns 'a1' and 'd', but the table has {listing(table.frame, 10)}. "
            "For the a and b of IRTpars=TRUE, give item_convention='absolute' and item_scaling=1."
        )
    by_score = table.steps("step", plain=False)
    cure = "Say which it is, with item_model='gpcm' or item_model='graded'"
    table.refuse(
        ~np.isnan(by_score[:, 0]) & (not named),
        f"d1, ..., which mirt prints for the GPCM and the graded model. {cure}",
    )
    for score in (step for kind, step in table.roles if kind == "weight"):
        table.refuse(abs(table.column("weight", score) - score) > 0, "weights ak other than 0, 1, 2, ..., so no GPCM")
    origin = table.column("origin")
    table.refuse(graded & ~np.isnan(origin), "a d0, which mirt prints for the GPCM only. Give item_model='gpcm'")
    intercepts = by_score if graded else np.diff(by_score, prepend=np.nan_to_num(origin)[:, None])
    intercepts[:, 0] = np.where(np.isnan(intercepts[:, 0]), table.column("easiness"), intercepts[:, 0])
    return table.column("slope"), intercepts


def _from_difficulties(table: _Published, convention: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a, and a times minus each step's location."""
    absolute, rasch = convention == "absolute", convention == "conquest" and not table.has("slope")
    if not table.has("difficulty") or not (table.has("slope") or rasch):
        raise InputError(
            f"item_convention={convention!r} needs the columns 'slope' (or 'a') and 'difficulty' (or 'b'), but the "
            f"item table has {listing(table.frame.columns, 10)}. For slopes and intercepts, leave the convention out."
        )
    if rasch:
        table.note("The item table has no slopes, so each is 1, as in the Rasch model.")
    slope = np.ones(len(table.items)) if rasch else table.column("slope")
    numbered = any(kind == "difficulty" and step for kind, step in table.roles)
    if absolute != numbered and (numbered or table.has("step")):
        raise InputError(
            f"item_convention={convention!r} does not fit the item table's columns. 'absolute' takes b1, b2, ...; "
            "the others take a difficulty with step1, step2, ... around it. " + CHOICES
        )
    if absolute:
        return slope, -slope[:, None] * table.steps("difficulty")
    steps = table.steps("step", plain=False)
    if (padded := (np.nan_to_num(steps) == 0).all(axis=1) & (steps == 0).any(axis=1)).any():
        table.note(f"The steps of {listing(table.items[padded])} are all 0: read as right-or-wrong items.")
        steps[padded] = np.nan
    table.doubt_padding(steps, "step")
    if len(off_centre := table.items[np.abs(np.nansum(steps, axis=1)) > 0.02]):
        found = f"the steps of {listing(off_centre)} do not sum to zero, as those of {convention!r} do."
        causes = "Is the last step left out, or are they locations (item_convention='absolute')?"
        table.notes.append(warning(f"{found} {causes}", subjects=off_centre))
    steps[:, 0] = np.nan_to_num(steps[:, 0])
    offsets = -steps if convention == "conquest" else steps
    return slope, slope[:, None] * (offsets - table.column("difficulty")[:, None])
