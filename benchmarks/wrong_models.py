"""The bound on designs where the copula or the regression is wrong."""

from collections.abc import Callable
from functools import partial

import numpy as np

import ko_jax as ko
from benchmarks import later_designs as later
from benchmarks import scale_designs as scales
from benchmarks import wrong_designs as designs
from benchmarks.runner import Study, main
from benchmarks.scoring import BOUND, is_true, score
from benchmarks.tables import Table, mean


def replicate(make: Callable, measure: Callable, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    design = make(rng)
    data, outcome = measure(rng, design)
    arguments = {"predictors": [*design.predictors, *design.arguments.get("scales", ())]} | outcome | design.arguments
    result = ko.select(data.assign(**design.columns), seed=seed, **arguments)
    true_units = result.statistics.columns[is_true(result, design.truth)]
    nulls = result.effects[~result.predictors["tested_as"].isin(true_units).reindex(result.effects.index)]
    return score(result, design.truth) | {
        "first_found": 100 * result.effects["selected"].get(design.truth[0], False),
        "true_set_aside": len(set(result.set_aside) & set(design.truth)),
        "null_excludes_0": 100 * (nulls["lower"] * nulls["upper"] > 0).any(),
    }


def case(make: Callable, measure: Callable = designs.observed) -> Study:
    return Study(partial(replicate, make, measure))


# By name: the study, and what its row says of it.
MENDED = {
    "nothing-wrong": (case(designs.nothing_wrong), "the model is right, and the effects are ±0.08"),
    "life-course": (case(designs.life_course), "the outcome dips and peaks with age, and six nulls follow age"),
    "hurdles": (case(designs.hurdles), "counts that are mostly 0 act, and spending on each is null"),
    "echoes": (case(designs.echoes), "the partner and the outcome follow a true predictor's square"),
    "joint-effects": (case(designs.ratios), "they follow a product of two true predictors"),
    "subgroups": (case(designs.subgroups), "a binary changes the effects, and the ties to the partners"),
    "thresholds": (case(designs.thresholds), "predictors act only above a value, where their partners rise"),
    "humps": (case(designs.humps), "five effects rise and then fall"),
    "skipping-and-censoring": (
        case(designs.skipping_and_censoring),
        "weak students skip questions, and high values are withheld",
    ),
    "unknown-answers": (case(designs.unknown_answers), "weak students, and those high in a partner, leave blanks"),
    "item-bias": (case(designs.binary_nulls, designs.by_biased_items), "five nulls each make four of 20 items easier"),
    "testlets": (case(designs.strong_partners, scales.by_testlets), "units of five items share an error"),
    "paraphrases": (case(scales.paraphrases), "two of each scale's four questions share an error"),
    "classes": (case(designs.classes), "classes differ, and no `cluster` is given"),
    "unnamed-schools": (case(designs.unnamed_schools), "schools differ, and their id is called `v7`"),
    "filters": (case(designs.filters), "a null filter leads to two true questions"),
    "grades": (case(designs.grades), "the lowest of three grades lacks a true predictor"),
    "small-sample": (case(designs.crowded_indices), "200 students, 64 predictors, and five nulls that are indices"),
}
LATER = {
    "local-prices": (case(later.local_prices), "five nulls and the outcome differ between eight regions"),
    "straight-liners": (case(later.straightliners), "the fastest tenth score low, and tick one box down ten nulls"),
    "fanning": (case(later.fanning), "the spread of the outcome, and of ten nulls, grows with income"),
    "multimorbidity": (
        case(later.multimorbidity),
        "health drops at three of five diagnoses, when five null kinds of care are given",
    ),
}
BROKEN = {
    "mixed-paraphrases": (case(scales.mixed_paraphrases), "many of a scale's questions share an error"),
    "shy-filters": (case(designs.shy_filters), "five strong predictors are each missing for seven students in ten"),
    "steep-censoring": (case(designs.steep_censoring), "four very strong predictors lose nearly all their high values"),
    "method-factor": (case(designs.method_factor), "a style of answering runs through ten scales, and has an effect"),
    "unconditioned-values": (
        case(designs.strong_partners, designs.by_plausible_values),
        "the model behind the plausible values left out five true predictors",
    ),
}
DETAILS = {
    "first effect found %": mean("first_found", 0),
    "true findings set aside": mean("true_set_aside"),
    "some null's interval excludes 0, %": mean("null_excludes_0", 0),
}
STUDIES = {name: study for name, (study, _) in (MENDED | LATER | BROKEN).items()}
TABLES = [
    *(
        Table(table, "case", BOUND, {f"{name}: {words}": name for name, (_, words) in cases.items()})
        for table, cases in (("wrong-models", MENDED), ("later-designs", LATER), ("breaks", BROKEN))
    ),
    Table("details", "case", DETAILS, {name: name for name in ("life-course", "item-bias")}),
]

if __name__ == "__main__":
    main(STUDIES, TABLES, __doc__)
