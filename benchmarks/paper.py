"""The paper's simulations (its Table 1 and appendix), with no effects and with dense weak ones besides."""

from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import ko_jax as ko
from benchmarks.runner import Study, in_parts, main
from benchmarks.scoring import BOUND, COVER, accuracy, score
from benchmarks.sizes import synthetic
from benchmarks.tables import Table, mean
from ko_jax import engine
from ko_jax import simulation as design

LEVELS = (1, 2, 3, 4, 5)
SHOWN = [*((1000, level) for level in LEVELS), (4000, 1)]  # N and ν.
AS_PUBLISHED = {"statistic": "likelihood", "penalty": "raw", "marginals": "normal"}
# From Xie, Chen, von Davier and Weng, from ν = 1 up: false and power for one run, then for the vote.
TABLE_1 = {
    1000: (
        "0.68 1.72 2.78 4.01 5.04",
        "54.0 65.5 70.9 74.2 77.2",
        "0.01 0.10 0.33 0.55 0.83",
        "59.9 69.1 74.6 78.3 80.7",
    ),
    4000: ("0.76", "95.3", "0.14", "97.7"),
}


def run(students: int, seed: int, *, latent: bool = False, known: bool = True, **options: Any) -> dict[str, float]:
    sim = ko.simulate(students, seed=seed, latent_predictors=latent)
    given = sim.item_params if known else None
    result = ko.select(sim.data, items="item*", item_params=given, scales=sim.scales or None, seed=seed, **options)
    row = accuracy(result, sim.effects) if known else {}
    for level in LEVELS:
        row |= in_parts(level, score(result, sim.truth, level))
    return row


def as_published(seed: int, **options: Any) -> dict[str, float]:
    """The paper's model: normal marginals, a Gaussian copula, and the copula fitted before the regression."""

    def in_two_stages(*arguments: Any, **given: Any) -> engine.Fit:
        return engine.fit(*arguments, **given | {"joint": False, "tails": False})

    with mock.patch("ko_jax.engine.pipeline.fit", in_two_stages):
        return run(1000, seed, **AS_PUBLISHED | options)


def other_effects(count: int, seed: int) -> dict[str, float]:
    """The first 62 predictors, with 10% of cells missing at random, and `count` effects of 0.04 to 0.2 per SD."""
    rng = np.random.default_rng(seed)
    values = design.to_values(design.draw_latent(rng, 2000))[:, :62]
    effects = np.zeros(62)
    effects[rng.permutation(62)[:count]] = rng.choice([-1, 1], count) * np.geomspace(0.04, 0.2, count)
    effects /= values.std(axis=0)
    answers, item_params = design.draw_test(rng, (values - values.mean(axis=0)) @ effects + rng.standard_normal(2000))
    frame = pd.DataFrame(np.where(rng.random(values.shape) < 0.1, np.nan, values), columns=design.NAMES[:62])
    result = ko.select(answers.join(frame), items="item*", item_params=item_params, seed=seed)
    return score(result, frame.columns[effects != 0])


def wide(seed: int) -> dict[str, float]:
    data, item_params = synthetic(2000, 300, seed)
    return score(ko.select(data, items="item*", item_params=item_params, seed=seed), [f"x{j}" for j in range(10)])


STUDIES = {
    **{str(students): Study(partial(run, students), 100 if students == 1000 else 50) for students in TABLE_1},
    "unknown-items": Study(partial(run, 1000, known=False), 30),
    "latent": Study(partial(run, 1000, latent=True), 30),
    "lasso": Study(partial(run, 1000, statistic="lasso"), 30),
    "likelihood-raw": Study(as_published, 30),
    # Three copies are enough to measure one copy's power.
    "likelihood": Study(partial(as_published, penalty="standardized", copies=3), 30),
    "no-effects": Study(partial(other_effects, 0), 30),
    "dense-effects": Study(partial(other_effects, 36), 30),
    "wide": Study(wide, 30),
}


def published(measure: int) -> list[str]:
    return [TABLE_1[students][measure].split()[level - 1] for students, level in SHOWN]


ONE_COPY = {"one copy": mean("one"), "found % by one": mean("found_one", 1)}
BESIDE_THE_PAPER = {
    "one copy": mean("one"),
    "paper's one": published(0),
    "found % by one": mean("found_one", 1),
    "paper's % by one": published(1),
    "vote": mean("vote"),
    "paper's vote": published(2),
    "found %": mean("found", 1),
    "paper's %": published(3),
}
VARIATIONS = {
    "item parameters estimated (the paper's vote finds 60.8%)": "unknown-items:1",
    "25 latent predictors (the paper's vote finds 27.1%)": "latent:1",
    "`lasso`": "lasso:1",
    "`likelihood`, with the paper's ridge on raw coefficients": "likelihood-raw:1",
    "`likelihood`, with the ridge on standardised ones": "likelihood:1",
    "no effect in 62 predictors, N = 2000": "no-effects",
    "36 weak effects in 62, N = 2000": "dense-effects",
    "10 effects in 300, N = 2000": "wide",
}
ACCURACY = COVER | {
    "of true effects": mean("coverage_true", 1),
    "estimate over truth": mean("estimate_ratio"),
    "residual variance (truth 1)": mean("residual_variance"),
}
TABLES = [
    Table("paper", "N, ν", BESIDE_THE_PAPER, {f"{n}, {level}": f"{n}:{level}" for n, level in SHOWN}),
    Table("variations", "variation", ONE_COPY | BOUND, VARIATIONS),
    Table("coefficients", "N", ACCURACY, {"1000": "1000", "4000": "4000"}),
]

if __name__ == "__main__":
    main(STUDIES, TABLES, __doc__)
