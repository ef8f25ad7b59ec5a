"""An edit to an analysis compiles nothing, and programs from disk give what fresh ones gave."""

import jax.monitoring
import pytest

import ko_jax as ko
from ko_jax.engine.runtime import store

pytestmark = pytest.mark.optimised


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Counts what is lowered, beginning with an empty cache."""
    monkeypatch.setattr(ko, "_cache", tmp_path)
    names = []

    def listen(event, seconds, fun_name="", **_):
        names.extend([fun_name] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_edits_to_the_papers_design_compile_nothing(compilations):
    sim = ko.simulate()
    arguments = {"items": "item*", "item_params": sim.item_params, "copies": 3}
    first = ko.select(sim.data, **arguments)
    assert len(compilations) > 5 and len(set(first.selected) & set(sim.truth)) >= 7
    # What was compiled ahead is what the run then asked for.
    assert [sum(name in each for each in compilations) for name in ("advance", "_update", "_one_copy")] == [1, 1, 1]
    compilations.clear()

    store._entry.cache_clear()  # From here on, the programs are those on disk.
    assert ko.select(sim.data, **arguments).table.equals(first.table)
    assert ko.select(sim.data.iloc[10:], **arguments).record.facts.students == 990
    assert len(ko.select(sim.data.drop(columns=["x002", "item01"]), **arguments).table) == 99
    assert "x003" not in ko.select(sim.data, **arguments, adjust="x003").table.index
    assert len(first.update(groups={"block": "x0[2-3]?"}).table) == 81
    assert [name for name in compilations if "cholesky" not in name] == []  # That one only loads LAPACK.
