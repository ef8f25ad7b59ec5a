"""The figures of docs/items.md: the common scale, the parameters' errors, the RMSD's warning, and the bound.

python -m benchmarks.calibration scale errors rmsd bound memory
"""

import argparse
import tracemalloc

import numpy as np
import pandas as pd
from scipy.special import expit

import ko_jax as ko
from benchmarks.runner import FIRST_SEED
from ko_jax import engine
from ko_jax.analysis.groups.common_scale import calibrate_together
from ko_jax.analysis.tables.items import CHANCE_ALLOWANCE, LARGE_RMSD
from ko_jax.data.spec import data_spec
from ko_jax.design import Design

LIKERT = np.array([1.5, 0.0, -1.5])


def graded(rng: np.random.Generator, rise: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return scores for (students, items) values of slope·θ + shift. With one step these are 2PL items."""
    return (rng.random(rise.shape)[..., None] < expit(rise[..., None] + steps)).sum(-1).astype(float)


def answers_to_a_test(rng: np.random.Generator, trait: np.ndarray, count: int = 20) -> pd.DataFrame:
    rise = 1.5 * (trait[:, None] - np.linspace(-1.5, 1.5, count))
    return pd.DataFrame(graded(rng, rise, np.zeros(1))).add_prefix("q")


def generators(count: int) -> list[np.random.Generator]:
    return [np.random.default_rng(FIRST_SEED + number) for number in range(count)]


def show(rows: list[dict], by: list[str]) -> None:
    print(pd.DataFrame(rows).groupby(by, sort=False).agg(["mean", "sem"]).round(3).to_string(), flush=True)


def scale(replications: int = 10, students: int = 2000) -> None:
    """One slope of 0.3 in two groups whose means are 1 apart. Their mixture has SD 1, as the common scale has."""
    rows = []
    for rng in generators(replications):
        frames = {}
        for name, mean, sd in (("narrow", -0.5, 0.55), ("wide", 0.5, np.sqrt(1.5 - 0.55**2))):
            x = pd.DataFrame(rng.normal(size=(students, 4))).add_prefix("x")
            trait = mean + 0.3 * x["x0"].to_numpy() + np.sqrt(sd**2 - 0.09) * rng.normal(size=students)
            slope = np.linalg.lstsq(x.assign(one=1.0), trait)[0][0]
            rows.append(dict(how="true traits", group=name, slope=slope, mean=trait.mean(), sd=trait.std()))
            frames[name] = x.join(answers_to_a_test(rng, trait)).assign(group=name)
        study = ko.select(list(frames.values()), items="q*", by="group", copies=3)
        for name, frame in frames.items():
            for how, result in (("apart", ko.fit(frame, items="q*")), ("together", study.results[name])):
                facts, slope = result.record.facts, result.coefficients.loc["x0", "estimate"]
                rows.append(dict(how=how, group=name, slope=slope, mean=facts.trait_mean, sd=facts.trait_sd))
    show(rows, ["how", "group"])


def errors(replications: int = 200, students: int = 1000) -> None:
    """The coverage of estimate ± 1.96 errors, for eight graded items, half of them unseen by each student."""
    slopes, rows = np.linspace(0.8, 2, 8), []
    truth = np.column_stack([slopes, np.tile(LIKERT, (8, 1))])
    for rng in generators(replications):
        school, weights = np.arange(students) // 20, rng.uniform(0.3, 1.7, students)
        for design, share in (("independent", 0.0), ("schools and weights", 0.3)):
            trait = np.sqrt(share) * rng.normal(size=50)[school] + np.sqrt(1 - share) * rng.normal(size=students)
            responses = graded(rng, trait[:, None] * slopes, LIKERT)
            responses[rng.random(responses.shape) < 0.5] = np.nan
            weight = weights if share else np.ones(students)
            traits = engine.calibrate([engine.Indicators(responses, "graded")], weight)
            fitted = traits.in_given_units(0)[0], traits.standard_errors(0, Design(weight, school if share else None))
            estimate, se = (np.column_stack([each.slope, each.intercepts]) for each in fitted)
            covered = np.abs(estimate - truth) < 1.96 * se
            rows.append({"design": design, "slopes": covered[:, 0].mean(), "intercepts": covered[:, 1:].mean()})
    show(rows, ["design"])


def rmsd(replications: int = 200) -> None:
    """The share of items over the limit, with given parameters. One of 20 is 1.2 logits harder than they say."""
    items, rows = engine.make_items(np.full(20, 1.5), -1.5 * np.linspace(-1.5, 1.5, 20)), []
    for rng in generators(replications):
        for students in (15, 50, 200, 1000):
            trait = rng.normal(size=students)
            responses = answers_to_a_test(rng, trait).to_numpy(copy=True)
            responses[:, 10:11] = graded(rng, 1.5 * trait[:, None] + items.intercepts[10] - 1.2, np.zeros(1))
            weights = 1.0 * (np.arange(1000) < students)
            fit = engine.calibrate([engine.Indicators(responses, items)], weights).item_fit(0, weights)
            named, large = fit.rmsd > np.maximum(LARGE_RMSD, CHANCE_ALLOWANCE * fit.by_chance), fit.rmsd > LARGE_RMSD
            fair = {"fair over 0.12": np.delete(large, 10).mean(), "fair named": np.delete(named, 10).mean()}
            rows.append({"answers": students, **fair, "shifted named": named[10]})
    show(rows, ["answers"])


def bound(replications: int = 30, students: int = 1000) -> None:
    """Six null scales each go with a true predictor. In the second design their questions work otherwise in B."""
    rows, scales = [], {f"scale{k}": f"s{k}_*" for k in range(6)}
    for rng in generators(replications):
        for design, change in (("alike", 0.0), ("unlike", 1.0)):
            frames = []
            for name in "AB":
                x = pd.DataFrame(rng.normal(size=(students, 8))).add_prefix("x")
                trait = 0.2 * x.iloc[:, :6].sum(axis=1).to_numpy() + 0.8 * rng.normal(size=students)
                parts = [x.mask(rng.random(x.shape) < 0.2), answers_to_a_test(rng, trait)]
                for k in range(6):
                    latent = 0.7 * x.iloc[:, [k]].to_numpy() + 0.71 * rng.normal(size=(students, 1))
                    moved = change * (name == "B")
                    rise = latent * (1.5 + moved * np.array([0, 0, 1, -1])) + moved * np.array([2, -2, 0, 0])
                    parts.append(pd.DataFrame(graded(rng, rise, LIKERT)).add_prefix(f"s{k}_"))
                frames.append(pd.concat(parts, axis=1).assign(group=name))
            seed = int(rng.integers(2**31))
            study = ko.select(frames, items="q*", scales=scales, item_model="graded", by="group", copies=7, seed=seed)
            for result in study.results.values():
                table, true = result.table, [f"x{k}" for k in range(6)]
                false, warned = table.drop(true), any("fit this group badly" in note for note in result.notes)
                found = {"found": table.loc[true, "selected"].mean(), "warned": warned}
                rows.append(
                    {"design": design, "one": false["frequency"].sum(), "vote": false["selected"].sum(), **found}
                )
    show(rows, ["design"])


def memory(groups: int = 50, students: int = 10_000) -> None:
    """What the calibration allocates beyond the data, for 180 items of which each student sees 30."""
    rng, frames = generators(1)[0], []
    for group, mean in enumerate(np.linspace(-1, 1, groups)):
        items = answers_to_a_test(rng, mean + 0.8 * rng.normal(size=students), 180).astype(np.float32)
        booklet = np.arange(students)[:, None] % 12
        frames.append(items.where((np.arange(180) - booklet) % 12 < 2).assign(x=rng.normal(size=students), group=group))
    data = pd.concat(frames, ignore_index=True)
    del frames
    specs = {group: data_spec(items="q*", where={"group": group}) for group in range(groups)}
    tracemalloc.start()
    calibration = calibrate_together(data, "group", specs, lambda *_: None)
    slopes = [item.parameters[0] for item in calibration.items.values()]
    print(f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB; mean slope {np.mean(slopes):.3f}", *calibration.notes)


def main() -> None:
    studies = {each.__name__: each for each in (scale, errors, rmsd, bound, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    for name in parser.parse_args().studies:
        studies[name]()


if __name__ == "__main__":
    main()
