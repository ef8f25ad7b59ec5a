"""The data set that a refit uses."""

from dataclasses import replace

from ko_jax.data.dataset import Dataset
from ko_jax.errors import InputError
from ko_jax.notes import Note
from ko_jax.results.selection import Selection

NOT_ADJUSTED = "These predictors were selected on the same data. The estimates and intervals are not adjusted for that."
NOT_FOR_GROUPS = (
    "Plausible values from this model understate the differences between groups that were not selected. For groups' "
    "means, use ko.fit with all the predictors."
)


def selection_only(dataset: Dataset, selection: Selection) -> Dataset:
    """Return the data set with only the selected predictors and the controls."""
    selected = selection.selected
    kept = tuple(each for each in dataset.predictors if each.group is None or each.group in selected)
    if not kept:
        raise InputError("Nothing was selected, so there is nothing to refit.")
    notes = [NOT_ADJUSTED] + [NOT_FOR_GROUPS] * (dataset.items is not None and len(kept) < len(dataset.predictors))
    return replace(dataset, predictors=kept, notes=(*dataset.notes, *map(Note, notes)), schools=None)
