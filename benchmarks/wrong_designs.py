"""Data on which the copula or the regression is wrong.

Unless a design says otherwise it has 2,000 students, 30 normal predictors with correlations of 0.5^|j − k|, ten true
ones with effects of ±0.15, unit noise, and 10% of cells missing at random. Five true predictors T each have a null
partner Z, and q is T², standardised.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

STUDENTS, P = 2000, 30
TRUE = np.arange(0, P, 3)
T, Z = TRUE[::2], TRUE[::2] + 4  # A partner is no neighbour of its T.
SIGNS = np.resize([1, 1, -1, -1], TRUE.size)

Generator = np.random.Generator


class Design(NamedTuple):
    predictors: pd.DataFrame
    trait: np.ndarray
    truth: list[str]
    columns: dict[str, Any] = {}  # That are not predictors.
    arguments: dict[str, Any] = {}


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _normals(rng: Generator, correlation: float = 0.5, rows: int = STUDENTS) -> np.ndarray:
    return rng.multivariate_normal(np.zeros(P), correlation ** np.abs(np.subtract.outer(range(P), range(P))), rows)


def _design(
    rng: Generator, x: np.ndarray, extra: Any = 0, effects: Any = 0.15, gaps: np.ndarray | None = None, **more: Any
) -> Design:
    trait = x[:, TRUE] @ (SIGNS * effects) + extra + rng.standard_normal(len(x))
    gaps = rng.random(x.shape) < 0.1 if gaps is None else gaps
    return Design(pd.DataFrame(np.where(gaps, np.nan, x)).add_prefix("x"), trait, [f"x{j}" for j in TRUE], **more)


def echoes(rng: Generator) -> Design:
    """Each Z follows the square of its T, and so does the outcome."""
    x = _normals(rng)
    q = _standardised(x[:, T] ** 2)
    x[:, Z] = 0.9 * x[:, Z] + 0.4 * q
    return _design(rng, x, -0.15 * q.sum(axis=1))


def subgroups(rng: Generator) -> Design:
    """A true binary G changes both the effects of T and the ties between T and Z."""
    x = _normals(rng, 0.3)
    g = x[:, [TRUE[1]]] = np.sign(x[:, [TRUE[1]]])
    x[:, Z] = 0.9 * x[:, Z] + (0.3 + 0.25 * g) * x[:, T]
    return _design(rng, x, 0.15 * (g * x[:, T]).sum(axis=1))


def self_censoring(rng: Generator) -> Design:
    """High values of T are withheld."""
    x = _normals(rng, 0.3)
    x[:, Z] = 0.8 * x[:, Z] + 0.6 * x[:, T]
    gaps = rng.random(x.shape) < 0.02
    gaps[:, T] = rng.random((STUDENTS, T.size)) < expit(2 * x[:, T] - 2)
    return _design(rng, x, effects=np.where(np.isin(TRUE, T), 0.35, 0.15), gaps=gaps)


def steep_censoring(rng: Generator) -> Design:
    """Of 1,000 students, nearly all withhold their high values of four strong predictors, with two partners each."""
    x, gaps = rng.standard_normal((1000, 16)), np.zeros((1000, 16), bool)
    x[:, 4:12] += 0.6 * np.tile(x[:, :4], 2)
    gaps[:, :4] = rng.random((1000, 4)) < expit(3 * x[:, :4] - 2)
    trait = 0.7 * x[:, :4].sum(axis=1) + rng.standard_normal(1000)
    return Design(pd.DataFrame(np.where(gaps, np.nan, x)).add_prefix("x"), trait, ["x0", "x1", "x2", "x3"])


def _with_skips(rng: Generator, design: Design) -> Design:
    """Weak students, and those high in the Z, skip any other question, and stop before the last ten."""
    inclined = design.predictors.iloc[:, Z].fillna(0).to_numpy().sum(axis=1) / 3 - design.trait
    gaps = rng.random((STUDENTS, P)) < expit(inclined - 3)[:, None]
    gaps[rng.random(STUDENTS) < expit(inclined - 2), -10:] = True
    return design._replace(predictors=design.predictors.mask(gaps & ~np.isin(range(P), Z)))


def skipping_and_censoring(rng: Generator) -> Design:
    return _with_skips(rng, self_censoring(rng))


def unknown_answers(rng: Generator) -> Design:
    """Five T and five nulls are each unknown to weak students, and to those high in one Z."""
    x = _normals(rng)
    design, asked = _design(rng, x), np.append(T, T + 2)
    gaps = np.zeros(x.shape, bool)
    gaps[:, asked] = rng.random((STUDENTS, 10)) < expit(0.7 * (x[:, np.tile(Z, 2)] - design.trait[:, None]) - 2)
    return design._replace(predictors=design.predictors.mask(gaps))


def humps(rng: Generator) -> Design:
    """Five effects are straight, and five rise and then fall."""
    x = _normals(rng)
    return _design(rng, x, -0.12 * _standardised(x[:, T] ** 2).sum(axis=1), np.where(np.isin(TRUE, T), 0, 0.12))


def nothing_wrong(rng: Generator) -> Design:
    return _design(rng, _normals(rng), effects=0.08)


def classes(rng: Generator) -> Design:
    """50 schools of two classes, numbered 0 and 1, which differ in the predictors and in the outcome."""
    room = np.arange(STUDENTS) // 20
    x = _normals(rng) + 0.5 * _normals(rng, rows=100)[room]
    columns = {"school": room // 2, "room": room % 2}
    return _design(rng, x, 0.7 * rng.standard_normal(100)[room], 0.12, columns=columns)


def thresholds(rng: Generator) -> Design:
    """Skewed T act only above a threshold, and each Z is a count that rises there. Nothing was tuned on this."""
    x = _normals(rng)
    above = x[:, T] > 0.5
    x[:, Z] = rng.poisson(np.exp(0.5 * x[:, Z] + 0.6 * above))
    x[:, T] = _standardised(np.exp(0.6 * x[:, T]))
    return _design(rng, x, 0.4 * above.sum(axis=1), np.where(np.isin(TRUE, T), 0, 0.15))


def ratios(rng: Generator) -> Design:
    """Each Z follows the product of two true predictors, and so does the outcome. Nothing was tuned on this."""
    x = _normals(rng)
    products = x[:, T] * np.tanh(x[:, T + 3])
    x[:, Z] = 0.9 * x[:, Z] + 0.4 * _standardised(products)
    return _design(rng, x, 0.15 * _standardised(products).sum(axis=1))


def life_course(rng: Generator) -> Design:
    """x0 is age. The outcome dips at 48 and peaks at 68, which is 4% of its variance, and six nulls follow age."""
    x = _normals(rng)
    age = np.round(18 + 67 * ndtr(x[:, 0]))
    parent, worker = np.exp(-(((age - 42) / 12) ** 2)), expit((age - 23) / 2) * expit((63 - age) / 3)
    retired, student, widowed, children, hours, mortgage = *Z[:4], 20, Z[4]
    x[:, 0] = _standardised(age)
    x[:, retired] = age + 4 * x[:, retired] > 64
    x[:, student] = age + 4 * x[:, student] < 24
    x[:, widowed] = age + 12 * x[:, widowed] > 82
    x[:, children] = rng.poisson(np.exp(0.3 * x[:, children]) * (0.1 + 1.6 * parent)).clip(max=4)
    x[:, hours] = 35 * worker + 10 * x[:, hours]
    x[:, mortgage] = 2 * parent + x[:, mortgage] > 1
    curve = np.exp(-(((age - 68) / 10) ** 2)) - np.exp(-(((age - 48) / 12) ** 2))
    return _design(rng, x, 0.22 * _standardised(curve), np.where(TRUE == 0, 0, 0.15))


def hurdles(rng: Generator) -> Design:
    """Each T is a count, a third to three quarters zeros, that acts through log(1 + T). Z is spending on it."""
    x = _normals(rng)
    takes_part = ndtr(x[:, T]) > np.linspace(1 / 3, 3 / 4, T.size)
    counts = takes_part * (1 + rng.poisson(np.exp(0.8 + 0.5 * x[:, T] + 0.6 * rng.standard_normal(takes_part.shape))))
    x[:, Z] = takes_part * np.exp(0.6 * x[:, Z] + 0.3 * np.log1p(counts))
    x[:, T] = counts
    return _design(rng, x, 0.15 * _standardised(np.log1p(counts)) @ SIGNS[::2], np.where(np.isin(TRUE, T), 0, 0.15))


def method_factor(rng: Generator) -> Design:
    """Ten scales of four questions, three with an effect. A style of answering runs through all, and has one too."""
    x, style = _normals(rng), rng.standard_normal((STUDENTS, 1))
    design, scales = _design(rng, x, -0.2 * style[:, 0]), {f"x{j}": f"s{j}_*" for j in range(1, 11)}
    columns = {
        f"s{j}_{k}": np.digitize(1.5 * x[:, j] + 0.7 * style[:, 0] + rng.logistic(size=STUDENTS), [-2, 0, 2])
        for j in range(1, 11)
        for k in range(4)
    }
    predictors = design.predictors.drop(columns=list(scales))
    return design._replace(predictors=predictors, columns=columns, arguments={"scales": scales})


def observed(rng: Generator, design: Design) -> tuple[pd.DataFrame, dict[str, Any]]:
    return design.predictors.assign(y=design.trait), {"outcome": "y"}


def binary_nulls(rng: Generator) -> Design:
    x = _normals(rng, 0.3)
    x[:, Z] = x[:, Z] > 0
    return _design(rng, x)._replace(columns={f"easier{k}": x[:, j] for k, j in enumerate(Z)})


def by_biased_items(rng: Generator, design: Design) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Everybody answers 20 items, and each of five null binaries makes four of them easier by 0.6 logits."""
    logits = design.trait[:, None] * rng.uniform(0.8, 1.5, 20) + rng.uniform(-1, 1, 20)
    logits += 0.6 * np.repeat(np.column_stack(list(design.columns.values())) - 0.5, 4, axis=1)
    answers = pd.DataFrame(1 * (logits > rng.logistic(size=logits.shape))).add_prefix("item")
    return design.predictors.join(answers), {"items": "item*"}


def by_plausible_values(rng: Generator, design: Design) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Five plausible values, from a conditioning model that left out the five T."""
    used = design.predictors.drop(columns=[f"x{j}" for j in T])
    coded, error = np.column_stack([np.ones(STUDENTS), used.fillna(0), used.isna()]), 0.6
    score = design.trait + np.sqrt(error) * rng.standard_normal(STUDENTS)
    fitted = coded @ np.linalg.lstsq(coded, score)[0]
    reliability = 1 - error / np.var(score - fitted, ddof=coded.shape[1])
    draws = fitted + reliability * (score - fitted) + np.sqrt(reliability * error) * rng.standard_normal((5, STUDENTS))
    return design.predictors.join(pd.DataFrame(draws.T).add_prefix("pv")), {"outcome": "pv*"}


def strong_partners(rng: Generator) -> Design:
    """T has effects of 0.35, and Z correlates 0.6 with it."""
    x = _normals(rng, 0.3)
    x[:, Z] = 0.8 * x[:, Z] + 0.6 * x[:, T]
    return _design(rng, x, effects=np.where(np.isin(TRUE, T), 0.35, 0.15))


def crowded_indices(rng: Generator) -> Design:
    """200 students and 64 predictors. Five nulls each follow six true ones, a little too loosely for a family."""
    x = rng.standard_normal((200, 64))
    x[:, 30:35] = np.sqrt(0.84 / 6) * x[:, :30].reshape(-1, 5, 6).sum(axis=2) + 0.4 * x[:, 30:35]
    trait = x[:, :30].sum(axis=1) / np.sqrt(30) + 0.4 * rng.standard_normal(len(x))
    frame = pd.DataFrame(x).add_prefix("x").mask(rng.random(x.shape) < np.where(np.arange(64) < 35, 0.05, 0.35))
    return Design(frame, trait, list(frame.columns[:30]))


def unnamed_schools(rng: Generator) -> Design:
    """100 schools differ in the predictors and the outcome. Their codes, in no order, are in a column called v7."""
    school = rng.permutation(STUDENTS) // 20
    x = _normals(rng) + 0.5 * _normals(rng, rows=100)[school]
    return _design(rng, x, 0.7 * rng.standard_normal(100)[school], 0.12, columns={"v7": rng.permutation(900)[school]})


def _filtered(rng: Generator, cuts: list[float], answering: float = 0.95, follow_ups: int = 1) -> Design:
    """Each Z correlates 0.6 with its T, which acts on everybody but is asked only where Z is above −0.5."""
    x = _normals(rng, 0.3)
    x[:, Z] = 0.8 * x[:, Z] + 0.6 * x[:, T]
    gaps = rng.random((STUDENTS, P)) < 0.02
    for asked in (T, T + 1)[:follow_ups]:
        gaps[:, asked] = (x[:, Z] < -0.5) | (rng.random((STUDENTS, T.size)) > answering)
    x[:, Z] = np.digitize(x[:, Z], cuts)
    return _design(rng, x, effects=np.where(np.isin(TRUE, T), 0.35, 0.15), gaps=gaps)


def filters(rng: Generator) -> Design:
    """A yes leads to two continuous questions."""
    return _filtered(rng, [-0.5], follow_ups=2)


def grades(rng: Generator) -> Design:
    """The lowest of three grades lacks a column."""
    return _filtered(rng, [-0.5, 0.5])


def shy_filters(rng: Generator) -> Design:
    """Only 40% of those who say yes answer the follow-up."""
    return _filtered(rng, [-0.5], answering=0.4)
