"""The bound and the intervals for several traits, and for a binary or an ordinal outcome under the probit link."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ko_jax as ko
from benchmarks.runner import Study, main
from benchmarks.scoring import BOUND, COVER, accuracy, score
from benchmarks.tables import Table

STUDENTS, PROBIT_STUDENTS, P, ITEMS, SCHOOL_SIZE = 4000, 2000, 30, 20, 25
SEEN = {"science": 1.0, "maths": 0.42, "reading": 0.42}  # As in PISA 2015.
RESIDUAL = np.array([[1, 0.8, 0.7], [0.8, 1, 0.55], [0.7, 0.55, 1]])
ARGUMENTS = {"items": {trait: f"{trait}_*" for trait in SEEN}, "predictors": "x*", "cluster": "school"}


def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, dict]:
    """Each trait has four effects that all share and three of its own, which are nulls for the others."""
    x = rng.multivariate_normal(np.zeros(P), 0.5 ** np.abs(np.subtract.outer(range(P), range(P))), STUDENTS)
    school, order = np.arange(STUDENTS) // SCHOOL_SIZE, rng.permutation(P)
    effects = pd.DataFrame(0.0, [f"x{j}" for j in range(P)], list(SEEN))
    effects.iloc[order[:4]] = rng.choice([-0.15, 0.15], (4, 1))
    for k in range(len(SEEN)):
        effects.iloc[order[4 + 3 * k : 7 + 3 * k], k] = rng.choice([-0.15, 0.15], 3)
    traits = 0.8 * rng.multivariate_normal(np.zeros(3), RESIDUAL, STUDENTS)
    intake = rng.standard_normal((school[-1] + 1, 1))
    x += 0.3 * intake[school]
    traits += 0.5 * (intake + 0.3 * rng.standard_normal((len(intake), 3)))[school]
    traits += x @ effects.to_numpy()
    data = pd.DataFrame(np.where(rng.random(x.shape) < 0.1, np.nan, x), columns=effects.index)
    table = pd.DataFrame({"slope": np.linspace(0.9, 1.8, ITEMS), "intercept1": np.resize([-1.5, 0, 1.5, 0.5], ITEMS)})
    for trait, (name, share) in zip(traits.T, SEEN.items(), strict=True):
        right = rng.random((STUDENTS, ITEMS)) < expit(np.outer(trait, table["slope"]) + table["intercept1"].to_numpy())
        answers = np.where(rng.random((STUDENTS, 1)) < share, right, np.nan)
        data = data.join(pd.DataFrame(answers).add_prefix(f"{name}_"))
    table = pd.concat(table.add_prefix(f"{name}_", axis=0) for name in SEEN).rename_axis("item")
    return data.assign(school=school), effects, ARGUMENTS | {"item_params": table}


def traits(seed: int) -> dict[str, float]:
    """The trait that is judged is one that most students did not see."""
    data, effects, arguments = simulate(np.random.default_rng(seed))
    result, own = ko.select(data, seed=seed, **arguments).results["maths"], effects["maths"]
    return score(result, own.index[own != 0]) | accuracy(result, own)


def probit(shares_below: tuple[float, ...], schools: bool, seed: int) -> dict[str, float]:
    """Ten effects of ±0.25. The gaps depend on the outcome, so the fit must model it well to fill them."""
    rng, school = np.random.default_rng(seed), np.arange(PROBIT_STUDENTS) // SCHOOL_SIZE
    x = rng.multivariate_normal(np.zeros(P), 0.5 ** np.abs(np.subtract.outer(range(P), range(P))), PROBIT_STUDENTS)
    effects = pd.Series(rng.permutation(np.append(rng.choice([-0.25, 0.25], 10), np.zeros(P - 10)))).add_prefix("x")
    intake = schools * rng.standard_normal(school[-1] + 1)[school]
    x += 0.3 * intake[:, None]
    latent = x @ effects + 0.5 * intake + rng.standard_normal(PROBIT_STUDENTS)
    y = np.digitize(latent, np.quantile(latent, shares_below))
    gaps = rng.random(x.shape) < expit(-2 + (y == y.max()))[:, None]
    data = pd.DataFrame(np.where(gaps, np.nan, x), columns=effects.index).assign(y=y, school=school)
    arguments = {"predictors": "x*", "cluster": "school" if schools else []}
    result, truth = ko.select(data, outcome="y", link="probit", seed=seed, **arguments), effects.index[effects != 0]
    return score(result, truth) | accuracy(result, effects)


STUDIES = {
    "traits": Study(traits),
    "rare": Study(partial(probit, (0.9,), True)),
    "ordinal": Study(partial(probit, (0.1, 0.5, 0.7), False)),
}
ROWS = {
    "one of three traits, in schools": "traits",
    "binary, 10% of students, in schools": "rare",
    "ordinal, four levels": "ordinal",
}
TABLES = [Table("outcomes", "outcome", BOUND | COVER, ROWS)]

if __name__ == "__main__":
    main(STUDIES, TABLES, __doc__)
