"""The plots of the findings: the forest, and the effects that bend."""

import math
import textwrap
from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ko_jax.report import findings
from ko_jax.report.content import one_line
from ko_jax.report.plots import BLUE, GREY, LETTER_INCHES, MOST_ROWS, Plot, row_names

DARK_GREY = "#57606a"
LINE_LETTERS, TITLE_LETTERS, LINE_INCHES = 72, 32, 0.145


def forest(rows: Sequence[findings.Finding], axis_label: str) -> Figure:
    """A row for each finding: its label over its comparison, its interval, and the same in figures."""
    shown, labels = rows[:MOST_ROWS], {row.name: row.label for row in rows}
    titles = dict(zip(labels, row_names(labels, labels.values(), LINE_LETTERS), strict=True))
    # Comparisons are wrapped and never cut, since their ends say what an effect points towards.
    words = [
        textwrap.wrap(one_line("; ".join(filter(None, [row.comparison, row.remark]))), LINE_LETTERS) for row in shown
    ]
    middles, title_heights, word_heights, named, bottom = [], [], [], [], 0.0
    for row, lines, opens in zip(shown, words, findings.opens_a_predictor(shown), strict=True):
        top = bottom + (0.6 if opens else 0.1)
        if opens:
            title_heights.append(top + 0.5)
            named.append(titles[row.name])
        bottom = top + opens + len(lines)
        middles.append((top + bottom) / 2)
        word_heights.append(bottom - len(lines) / 2)
    longest = max(map(len, [*named, *(line for lines in words for line in lines)]))
    figure = Plot(figsize=(4.6 + LETTER_INCHES * longest, 0.9 + LINE_INCHES * bottom), layout="constrained")
    axes = figure.subplots()
    colours = [BLUE if row.is_selected else GREY for row in shown]
    axes.axvline(0, color="black", linewidth=0.8)
    axes.hlines(middles, [row.lower for row in shown], [row.upper for row in shown], colors=colours, linewidth=1.6)
    axes.scatter([row.effect for row in shown], middles, s=24, c=colours, zorder=3)
    axes.set_yticks(title_heights, named, fontsize=8.5, parse_math=False)
    axes.yaxis.remove_overlapping_locs = False
    axes.set_yticks(word_heights, map("\n".join, words), minor=True, fontsize=7.5, color=DARK_GREY, parse_math=False)
    axes.set_ylim(bottom + 0.6, 0)
    figures = axes.secondary_yaxis("right")
    figures.set_yticks(middles, [f"{effect}  ({ends})" for effect, ends in findings.numbers(shown)], fontsize=8)
    for each in (axes, figures):
        each.tick_params("y", which="both", length=0, pad=6)
        each.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params("x", labelsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.grid(axis="x", color="#e6e9ed")
    axes.set_axisbelow(True)
    cut = f" (the first {len(shown)} of {len(rows):,})" * (len(rows) > len(shown))
    axes.set_xlabel(textwrap.fill(axis_label + cut, 70), fontsize=8.5, parse_math=False)
    return figure


def _draw_bend(axes: Axes, points: pd.DataFrame, bend: pd.Series, title: str) -> None:
    colour = BLUE if bend["selected"] else GREY
    axes.axhline(0, color="black", linewidth=0.6)
    axes.plot(points["value"], points["effect"], color=colour)
    if points["level"].ne("").all():
        axes.vlines(points["value"], points["lower"], points["upper"], color=colour, linewidth=1.2)
        axes.scatter(points["value"], points["effect"], s=16, color=colour, zorder=3)
        names = row_names(points["level"], [""] * len(points), 32)
        axes.set_xticks(points["value"], names, parse_math=False)
        if max(map(len, names)) * len(names) > 50:
            for label in axes.get_xticklabels():
                label.set(rotation=35, ha="right", rotation_mode="anchor")
    else:
        axes.fill_between(points["value"], points["lower"], points["upper"], color=colour, alpha=0.18, linewidth=0)
        if towards := bend["towards"]:
            axes.set_xlabel(textwrap.fill(one_line(f"towards {towards} →"), 55), fontsize=8, parse_math=False)
    axes.xaxis.set_inverted(bend["reversed"])
    shape = bend["shape"] + ", not selected" * (not bend["selected"])
    axes.set_title(f"{textwrap.fill(title, TITLE_LETTERS)}\n({shape})", fontsize=8.5, parse_math=False)
    axes.tick_params(labelsize=7.5)
    axes.spines[["top", "right"]].set_visible(False)


def bends(curves: pd.DataFrame, predictors: pd.DataFrame, unit: str) -> Figure:
    """A panel for each curve, along its predictor. Those of the `selected` predictors come first."""
    about = predictors.loc[curves["predictor"].unique()].sort_values("selected", ascending=False, kind="stable")
    titles, columns = row_names(about.index, about["label"], 2 * TITLE_LETTERS), min(3, len(about))
    rows = math.ceil(len(about) / columns)
    figure = Plot(figsize=(0.3 + 3.5 * columns, 3.2 * rows), layout="constrained")
    for place, (name, bend) in enumerate(about.iterrows()):
        axes = figure.add_subplot(rows, columns, place + 1)
        _draw_bend(axes, curves[curves["predictor"] == name], bend, titles[place])
        if place % columns == 0:
            axes.set_ylabel(textwrap.fill(f"Effect in {unit}", 30), fontsize=8, parse_math=False)
    return figure
