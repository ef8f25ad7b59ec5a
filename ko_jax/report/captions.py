"""What the tables and plots mean, in the words that every format shares."""

from dataclasses import replace

from ko_jax.notes import from_text
from ko_jax.record import Facts
from ko_jax.report.facts import is_within_schools

WITHIN_SCHOOLS = "The question is within schools: students are compared with others in the same school."
BETWEEN_SCHOOLS = "The question is between schools: what goes with doing better than the students' predictors foretell."
SPENT_SEPARATELY = (
    "The error level is spent separately within schools and between them. Each selection has its own bound, and for "
    "the two lists together at most the sum of the two holds."
)
NOTHING_SELECTED = "An empty selection does not show that the predictors have no effect."
NOT_ADJUSTED = (
    "The intervals are not adjusted for selection: effects picked because they are large tend to be overstated."
)
NEAREST = "The nearest, none of which is a finding"
NEARLY = "Not selected, but so close that another seed could select them"
DECOYS = (
    "A selected predictor beat its knockoffs: decoys that resemble it but have no effect of their own. "
    "An association need not be a cause."
)
SIMULTANEOUS = "The intervals are simultaneous: with 95% confidence all hold at once, even after selection."
HOLDS_ZERO = "That is stricter than the selection, so a selected predictor's interval can hold 0."
SELECTION_IN_BRIEF = (
    "frequency: the share of knockoff copies that select it. borderline: another seed could well decide otherwise."
)
SELECTION = (
    f"{SELECTION_IN_BRIEF} direction: the sign of the effect's trend, as the predictor rises or moves towards what is "
    "named. shape: how the effect bends on the way, where it clearly does. item_bias: the items without which its "
    "estimate would fade. statistic: the mean knockoff statistic. "
    "s: how far the knockoff is from its original, from 0 to 1."
)
BENDS = (
    "Each curve is the difference in the outcome from that at the predictor's middle value, with the other predictors "
    "held constant. Its 95% intervals are for one point at a time. A scale is in its own SDs."
)
INTERACTIONS = (
    "Products of two predictors that the outcome follows, and that the statistic allowed for. frequency: the share of "
    "copies that did. z: the size of the evidence. The list is exploratory, and the error bound does not cover it."
)
QUALITY = (
    "s: near 0, the other predictors almost determine this one, and its effect is hard to find. exchangeability: the "
    "largest gap in moments between the original and its copies, sized like a correlation; it should be near 0."
)
PREDICTORS = "tested_as: its own name or its group's, and empty for a control. missing: the share of {unit}s."
ITEMS = (
    "Parameters are in the form slope * trait + intercept, and _se marks their standard errors. misfit: the observed "
    "minus the expected mean score. rmsd: the distance between the observed and the expected curves, too large above "
    "rmsd_limit."
)
CONVERGENCE = "rhat should be near 1. ess is the effective number of independent iterations."
PLOT_TITLES = {
    "frequencies": "Selection frequencies",
    "coefficients": "Coefficients",
    "missing": "Missing pattern",
    "convergence": "Convergence",
    "quality": "Knockoff quality",
}
PLOTS = {
    "frequencies": "The dashed line, where there is one, is the share of votes that a predictor needs.",
    "coefficients": "For one SD of a continuous predictor or a scale, and for one step or level of any other. "
    "The intervals are not adjusted for selection.",
    "missing": "The diagonal is each predictor's own share. A dark cell is a pair that is seldom or never seen "
    "together, so the data say little about its correlation.",
    "convergence": "The shaded iterations are averaged. Within them a trace should wander around one value.",
    "quality": QUALITY,
}


def effects(unit: str, facts: Facts) -> str:
    """The note under a paper's table, which must stand alone."""
    within = " Students are compared within schools." * is_within_schools(facts)
    return (
        f"Effects are in {unit}, with all other predictors held constant.{within} The intervals are simultaneous "
        "(Šidák), so they hold after selection. p tests all of a predictor's terms together, and is not adjusted for "
        "selection. The share is the part of the outcome's variance that the predictor alone explains. "
        f"Standard errors: {facts.standard_errors}."
    )


def coefficients(unit: str, standard_errors: str) -> str:
    return (
        f"Effects are in {unit}. estimate: for one unit of the term, with its 95% interval from lower to upper. "
        f"standardized: for one SD of a continuous predictor. Standard errors: {standard_errors}."
    )


def icc(share: float) -> str:
    return f"Intraclass correlation {share:.2f}: the share of the unexplained variance that lies between schools."


def between_schools(note: str) -> str:
    return str(replace(from_text(note), stage="between schools"))


def across(by: str) -> str:
    return (
        f"tested, selected: for how many values of {by}. positive, negative: the selections by the effect's sign, "
        "as the predictor rises or moves towards what is named. "
        "frequency: the mean share of knockoff copies that select it."
    )
