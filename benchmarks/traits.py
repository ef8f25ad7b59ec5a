"""Several traits: the bound for each, their correlations, and the cost. `pisa` needs KO_JAX_DATA."""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import ko_jax as ko
from benchmarks.runner import Study, accuracy, figure, in_parts, main, print_table, saved, score

STUDENTS, P, ITEMS, SCHOOL_SIZE = 4000, 30, 20, 25
SEEN = {"science": 1.0, "maths": 0.42, "reading": 0.42}  # As in PISA 2015.
RESIDUAL = np.array([[1, 0.8, 0.7], [0.8, 1, 0.55], [0.7, 0.55, 1]])
PAIRS = np.triu_indices(len(SEEN), 1)
ARGUMENTS = {"items": {trait: f"{trait}_*" for trait in SEEN}, "predictors": "x*"}


def simulate(rng: np.random.Generator, schools: bool) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray, dict]:
    """Each trait has four effects that all share and three of its own, which are nulls for the others."""
    x = rng.multivariate_normal(np.zeros(P), 0.5 ** np.abs(np.subtract.outer(range(P), range(P))), STUDENTS)
    school, order = np.arange(STUDENTS) // SCHOOL_SIZE, rng.permutation(P)
    effects = pd.DataFrame(0.0, [f"x{j}" for j in range(P)], list(SEEN))
    effects.iloc[order[:4]] = rng.choice([-0.15, 0.15], (4, 1))
    for k in range(len(SEEN)):
        effects.iloc[order[4 + 3 * k : 7 + 3 * k], k] = rng.choice([-0.15, 0.15], 3)
    traits = 0.8 * rng.multivariate_normal(np.zeros(3), RESIDUAL, STUDENTS)
    if schools:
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
    arguments = ARGUMENTS | {"item_params": table} | ({"cluster": "school"} if schools else {})
    return data.assign(**{"school": school} if schools else {}), effects, np.corrcoef(traits.T), arguments


def replicate(schools: bool, seed: int) -> dict[str, float]:
    data, effects, correlations, arguments = simulate(np.random.default_rng(seed), schools)
    study = ko.select(data, seed=seed, **arguments)
    drawn = study.plausible_values(1).corr().to_numpy()
    row = {f"error{k}": error for k, error in enumerate((study.correlations.to_numpy() - correlations)[PAIRS])}
    row |= {f"drawn{k}": error for k, error in enumerate((drawn - correlations)[PAIRS])}
    for trait, result in study.results.items():
        row |= in_parts(trait, score(result, effects.index[effects[trait] != 0]) | accuracy(result, effects[trait]))
    return row | {name: getattr(result.record.facts, name) for name in ("iterations", "converged")}


def pisa_files() -> list[Path]:
    return [Path(os.environ["KO_JAX_DATA"]) / "pisa2015_tur" / f"{name}.zsav" for name in ("students", "answers")]


def pisa(seed: int) -> dict[str, float]:
    """The correlations on Turkey's PISA 2015 beside those of the OECD's first plausible values."""
    study = ko.select(pisa_files(), survey="pisa", items={trait: trait for trait in SEEN}, seed=seed)
    theirs = ko.read(pisa_files()[0], columns=["PV1SCIE", "PV1MATH", "PV1READ", "W_FSTUWT"])
    print(study)
    covariance = np.cov(theirs[["PV1SCIE", "PV1MATH", "PV1READ"]].T, aweights=theirs["W_FSTUWT"])
    oecd = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    both = {"ours": study.correlations.to_numpy(), "oecd": oecd}
    return {f"{whose}{k}": value for whose, matrix in both.items() for k, value in enumerate(matrix[PAIRS])}


def cost(source: str, seed: int) -> dict[str, float]:
    """CPU seconds for three traits and for science alone, each on its second run."""
    if source == "pisa":
        data, arguments = pisa_files(), {"survey": "pisa", "items": {trait: trait for trait in SEEN}}
    else:
        data, *_, arguments = simulate(np.random.default_rng(seed), schools=False)
    seconds = {}
    for name, items in [("three", arguments["items"]), ("one", arguments["items"]["science"])] * 2:
        began = time.process_time()
        ko.select(data, seed=seed, **arguments | {"items": items})
        seconds[name] = time.process_time() - began
    return seconds


def report() -> None:
    columns = ("false_one_1", "false_vote_1", "power_vote_1", "coverage")
    for name in ("traits", "traits-schools"):
        if len(rows := saved(name)):
            print_table([name, *columns], ([t, *(figure(rows[f"{t}:{c}"]) for c in columns)] for t in SEEN))
            errors, drawn = rows.filter(like="error"), rows.filter(like="drawn")
            by_pair = {"mean error": errors.mean(), "RMS": (errors**2).mean() ** 0.5, "in draws": drawn.mean()}
            print_table(["correlations", *errors], ([what, *each.round(3)] for what, each in by_pair.items()))
            print(rows[["iterations", "converged"]].mean().to_dict())
    if len(rows := saved("traits-pisa")):
        print(rows.mean().round(3).to_dict())
    for name in ("traits-cost", "traits-cost-pisa"):
        if len(rows := saved(name)):
            print(f"{name}: three traits take {rows['three'].sum() / rows['one'].sum():.2f} times as long as one.")


if __name__ == "__main__":
    studies = {
        "traits": Study(partial(replicate, False), 50),
        "traits-schools": Study(partial(replicate, True), 50),
        "traits-pisa": Study(pisa, 1),
        "traits-cost": Study(partial(cost, "simulated"), 5),
        "traits-cost-pisa": Study(partial(cost, "pisa"), 1),
    }
    main(studies, report, __doc__)
