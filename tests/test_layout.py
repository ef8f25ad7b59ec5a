"""What the import contracts in pyproject.toml cannot say."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import ko_jax
from ko_jax import engine

ROOT = Path(ko_jax.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path.read_text("utf-8")
    for path in ROOT.rglob("*.py")
}


def imports(source):
    """Those that only name a type are never run, and are left out."""
    for node in ast.walk(ast.parse(re.sub(r"(?m)^if TYPE_CHECKING:\n(    .*\n|\n)+", "", source))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)


def test_no_module_imports_itself_by_way_of_others():
    """The top package is left out: it loads each public name on first use."""
    graph = {
        module: {name if name in SOURCES else name.rpartition(".")[0] for name in imports(source)} & set(SOURCES)
        for module, source in SOURCES.items()
        if module != "ko_jax"
    }
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("ko_jax.engine") < order.index("ko_jax.analysis.select")


def test_no_two_classes_share_a_name():
    trees = map(ast.parse, SOURCES.values())
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert "Selection" in names and [name for name, count in names.items() if count > 1] == []


def test_the_manual_gives_every_public_name_of_the_engine():
    manual = (Path(__file__).parents[1] / "docs" / "engine.md").read_text("utf-8")
    assert [name for name in engine.__all__ if not re.search(rf"`{name}\b", manual)] == []
