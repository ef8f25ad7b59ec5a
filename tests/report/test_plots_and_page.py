import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from example_results import AWKWARD_NAMES, example_record, example_selection, example_study

import ko_jax as ko
from ko_jax.report.content import row_names
from ko_jax.report.methods import REFERENCES, paragraphs


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.filterwarnings("error")
def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    result = example_selection(AWKWARD_NAMES, schools=40)
    page = Page(result.report(tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags | Page(result._repr_html_()).tags
    assert all(name in page.text for name in AWKWARD_NAMES)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    pictures = [base64.b64decode(link.partition(",")[2]) for link in page.links if link.startswith("data:")]
    drawn = [set(ElementTree.fromstring(picture).itertext()) for picture in pictures]
    labelled = [sum(any(f"About {name}" in text for text in texts) for name in AWKWARD_NAMES) for texts in drawn]
    assert labelled == [1, 6, 6, 6, 0, 6]  # The bend, and then the five plots.
    order = [page.text.index(words) for words in ("One SD higher", "like a school id", "Stochastic EM", "Dropped 'id'")]
    assert order == sorted(order)
    promised = ["SMAR", "Gaussian copula", "16 of the 31", "no such condition, gives 1.94", "within schools"]
    assert all(words in page.text for words in [*promised, "not adjusted for selection", "Derandomizing knockoffs"])


def test_the_methods_follow_what_was_run(tmp_path):
    fdr = " ".join(paragraphs(example_selection(weighted=True, tail_df=5.0).at(fdr=0.3)))
    assert all(words in fdr for words in ("e-values", "t copula (5 degrees", "With sampling weights"))
    assert "Markov" not in fdr
    model = Page(ko.Model(example_record(["a"], converged=False)).report(tmp_path / "fit.html").read_text("utf-8")).text
    assert "did not meet its convergence rule" in model and "SMAR" not in model


def test_intervals_are_drawn_on_the_scale_of_their_points():
    result = example_selection().on_scale(100)
    axes = result.plot("coefficients").axes[0]
    terms = result.coefficients
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert names[:2] == ["About a: towards 'Agree'", "About b"] and "Books at home: 3 against 2" in names
    ends = np.array(axes.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(axes.collections[1].get_offsets()[:, 0], terms["standardized"])
    np.testing.assert_allclose(ends.mean(axis=1), terms["standardized"])
    np.testing.assert_allclose(ends[:, 1] - ends[:, 0], 4 * terms["standardized_se"])


def test_many_predictors_are_all_drawn_and_their_names_do_not_overlap():
    result = example_selection([f"predictor {number}" for number in range(130)])
    figure = result.plot()
    figure.draw_without_rendering()
    labels = [axes.get_yticklabels() for axes in figure.axes]
    assert [label.get_text() for panel in labels for label in panel] == result.table["label"].tolist()
    np.testing.assert_allclose([bar.get_width() for a in figure.axes for bar in a.patches], result.table["frequency"])
    for panel in labels:
        boxes = [label.get_window_extent() for label in panel]
        assert not any(upper.overlaps(lower) for upper, lower in zip(boxes, boxes[1:], strict=False))


def test_rows_whose_labels_would_be_cut_alike_stay_apart():
    labels = [f"How often do you, {when}, use a computer or a tablet?" for when in ("at home", "at school")]
    names = row_names(["q1", "q2", "x" * 40 + "1" + "x" * 40, "x" * 81, "a", "b"], [*labels, "", "", "Age", "Age"], 30)
    assert len(set(names)) == 6 and names[0].endswith("(q1)") and names[4:] == ["Age (a)", "Age (b)"]
    assert row_names(["q1", "q2"], [labels[0], ""], 30) == ["How often d…puter or a tablet?", "q2"]


def test_the_forest_has_a_row_for_each_finding_and_the_page_draws_it_to_scale():
    result = example_selection(AWKWARD_NAMES, effects=3).on_scale(100)
    effects, figure = result.effects.query("selected"), result.plot("effects")
    figure.draw_without_rendering()  # Mathtext would fail here, on the lone \frac.
    axes, ends = figure.axes[0], effects[["lower", "upper"]].to_numpy()
    assert [label.get_text() for label in axes.get_yticklabels()] == effects["label"].tolist()
    np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 0], ends)
    drawn = re.findall(r'class="interval".*left: ([\d.]+)%; width: ([\d.]+)%', result._repr_html_())[:3]
    low = min(ends.min(), 0)
    np.testing.assert_allclose(np.array(drawn, float).cumsum(1), 100 * (ends - low) / (ends.max() - low), atol=0.02)


def test_a_bend_is_drawn_in_points_and_runs_towards_what_it_names():
    result = example_selection().on_scale(100)
    (axes,) = result.plot("bends").axes
    np.testing.assert_allclose(axes.lines[1].get_ydata(), [-40, -10, 0, -10, -40])
    assert axes.get_xlabel() == "towards 'Agree' →" and "hump" in axes.get_title() and not axes.xaxis_inverted()
    turned = replace(result, record=replace(result.record, predictors=result.predictors.assign(reversed=True)))
    assert turned.plot("bends").axes[0].xaxis_inverted()
    assert turned.document().tables["coefficients"].frame.at["a", "comparison"] == "away from 'Agree'"
    with pytest.raises(ko.InputError, match="No effect clearly bends"):
        replace(result, record=replace(result.record, curves=result.record.curves.iloc[:0])).plot("bends")


def test_every_citation_in_the_methods_has_its_reference_and_no_reference_is_idle():
    results = example_selection(), example_selection().at(fdr=0.3), example_study().replicated(at_least=2)
    text = " ".join(paragraph for result in results for paragraph in paragraphs(result))
    assert set(re.findall(r"\(([^()]+, \d{4})\)", text)) == set(REFERENCES)


def test_the_worst_traces_are_the_ones_drawn():
    record = example_record(["a"])
    traces = record.traces.iloc[:, [0] * 20].set_axis([f"t{number}" for number in range(20)], axis=1)
    convergence = traces.iloc[:2].T.set_axis(["rhat", "ess"], axis=1).assign(rhat=np.linspace(1, 2, 20))
    figure = ko.Model(replace(record, traces=traces, convergence=convergence)).plot("convergence")
    assert [axes.get_title().split()[0] for axes in figure.axes] == [f"t{number}" for number in range(19, 7, -1)]


def test_an_unknown_plot_lists_the_known_ones():
    with pytest.raises(ko.InputError, match=re.escape("coefficients, effects, bends, missing, convergence.")):
        ko.Model(example_record(["a"])).plot("frequencies")
