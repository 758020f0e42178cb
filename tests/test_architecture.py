import ast
from pathlib import Path

from support import run_python

import augpdg_jax as ap

LAYERS = ["_model", "_methods", "_drivers", "_study"]


def test_imports_go_one_way():
    package = Path(ap.__file__).parent
    for rank, layer in enumerate(LAYERS):
        for file in (package / layer).rglob("*.py"):
            depth = len(file.relative_to(package).parts)
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert (node.module or "").split(".")[0] in LAYERS[:rank], file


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
