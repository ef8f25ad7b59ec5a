"""`survey=`: a study's own key, items, schools and weights, wherever the call names no others."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ko_jax.data.codes import as_list
from ko_jax.data.files.reading import Sources
from ko_jax.data.ledger import Ledger
from ko_jax.data.names import listing, nearest
from ko_jax.data.screening.lookalikes import known_kind
from ko_jax.data.spec import DataSpec, Names, refuse_clashes
from ko_jax.data.studies import SURVEYS
from ko_jax.errors import InputError


def with_survey(spec: DataSpec, sources: Sources, ledger: Ledger) -> tuple[DataSpec, list[str] | None]:
    """Return the spec with its open arguments filled in, and the columns from which predictors come by default."""
    if spec.survey is None:
        return spec, None
    survey, header = SURVEYS[spec.survey], sources.header

    def present(*patterns: str) -> list[str]:
        return [name for pattern in patterns for name in header if re.fullmatch(pattern, name, re.IGNORECASE)]

    if not (student := present(survey.key[-1])):
        raise InputError(
            f"survey={spec.survey!r} expects the study's columns {listing(survey.key)}, and the data lack "
            f"{survey.key[-1]!r}. Leave `survey` out, and name the columns yourself."
        )
    found: dict[str, Any] = {"key": present(*survey.key), "cluster": present(*survey.cluster)}
    found["weights"] = next(iter(present(survey.weights)), None)
    # The study's replicates are those of its own weight.
    if found["weights"] and spec.weights in (None, found["weights"]) and not (spec.replicate_weights or spec.jackknife):
        found |= {"replicate_weights": present(survey.replicate_weights), "jackknife": present(*survey.jackknife)}
    chosen = {argument: names for argument, names in found.items() if names and getattr(spec, argument) is None}

    def of_domain(names: Names | None) -> list[str] | None:
        """Return the items of the domain that `names` is, or None if it names columns."""
        if not (len(given := as_list(names or ())) == 1 and given[0].isalpha() and given[0] not in header):
            return None
        domain = re.sub("^maths?$", "mathematics", given[0].lower())
        if domain not in survey.items:
            raise InputError(f"The study's domains are {listing(survey.items)}.{nearest(domain, survey.items)}")
        if not (items := present(survey.items[domain])):
            raise InputError(f"The data hold none of the study's {domain} items. Add its file of answers.")
        return items

    domains = {}
    if isinstance(spec.items, Mapping):
        domains = {trait: items for trait, names in spec.items.items() if (items := of_domain(names))}
        spec = replace(spec, items={**spec.items, **domains})
    elif items := of_domain(spec.items):
        chosen["items"] = items
    labelled = {name for tables in sources.stacks for name in tables[0].attrs.get("value_labels", ())}
    if spec.items and spec.scoring is None and labelled.intersection(present(*survey.items.values())):
        chosen["scoring"] = "labels"
    described = [f"{argument} {listing(as_list(names), 3)}" for argument, names in chosen.items()]
    described += [f"for {trait} the items {listing(items, 3)}" for trait, items in domains.items()]
    if spec.predictors is None:
        described.append(
            "as predictors the students' indices and a few plain facts (predictors='*' takes every question)"
        )
    ledger.note(f"survey={spec.survey!r} chose {'; '.join(described)}. An argument that you give replaces its choice.")
    # A school's columns do not vary within it, and are used only as `school_predictors`.
    own = {name for tables in sources.stacks if student[0] in tables[0].columns for name in tables[0].columns}
    default = [name for name in present(survey.predictors) if name in own and not known_kind(name)]
    return refuse_clashes(replace(spec, **chosen)), default
