import ast
import symtable
from pathlib import Path

import pytest
from support import ROOT, run_python

import augpdg_jax as ap

LAYERS = [
    "_core",
    "_compiler",
    "_linalg",
    "_problem",
    "_kinks",
    "_kkt",
    "_termination",
    "_methods",
    "_plan",
    "_run",
    "_recover",
    "_calls",
    "_api",
    "_study",
]
PACKAGE = Path(ap.__file__).parent


def imported_layers(file):
    """The package's top-level names that a file imports, however the import is written."""
    home = file.relative_to(PACKAGE.parent).parent.parts
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level = getattr(node, "level", 0)
            base = [*(home[: len(home) + 1 - level] if level else ()), getattr(node, "module", "")]
            for alias in node.names:
                path = ".".join(filter(None, [*base, alias.name])).split(".")
                if path[0] == PACKAGE.name:
                    yield path[1] if path[1:] else PACKAGE.name


def test_every_folder_is_a_layer():
    assert {file.parent.name for file in PACKAGE.glob("*/*.py")} == set(LAYERS)


def test_imports_go_one_way():
    for rank, layer in enumerate(LAYERS):
        for file in (PACKAGE / layer).rglob("*.py"):
            assert set(imported_layers(file)) <= set(LAYERS[: rank + 1]), file


def test_importing_and_solving_change_nothing_and_draw_nothing():
    printed = run_python("""
        import os, sys, jax
        before = dict(os.environ), dict(jax.config.values)
        import augpdg_jax as ap
        solution = ap.solve_batch(ap.Problem(lambda x: (x - 1) ** 2), [0.0, 2.0])
        print(solution.x.dtype, solution.success.all(), "matplotlib" in sys.modules)
        print(before == (dict(os.environ), dict(jax.config.values)))
    """)
    assert printed.split() == ["float32", "True", "False", "True"]


@pytest.mark.parametrize("subset", ["quick.txt", "jax_internals.txt"])
def test_a_subset_names_tests_that_exist(subset):
    for line in (ROOT / "tests" / subset).read_text().splitlines():
        file, _, name = line.partition("[")[0].partition("::")
        assert f"\ndef {name + '(' if name else 'test_'}" in (ROOT / file).read_text(), line


def test_the_benchmarks_import_only_names_that_their_neighbours_have():
    """Most benchmarks are too slow to run as tests, so a renamed helper would go unnoticed."""
    trees = {file.stem: ast.parse(file.read_text()) for file in ROOT.glob("benchmarks/*.py")}
    tables = {name: symtable.symtable(ast.unparse(t), name, "exec") for name, t in trees.items()}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module in tables:
                wanted = {alias.name for alias in node.names}
                assert wanted <= set(tables[node.module].get_identifiers()), name
