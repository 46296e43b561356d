"""Rules for the source that import-linter cannot state."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import fastr_spark

ROOT = Path(fastr_spark.__file__).parent
TREES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(file.read_text())
    )
    for file in ROOT.rglob("*.py")
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for each in node.names:
                whole = f"{node.module}.{each.name}"
                yield whole if whole in TREES else node.module


def test_no_files_import_each_other_even_for_types():
    graph = {name: set(imported(tree)) & TREES.keys() for name, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)
