"""Every example in the docstrings, the README and the manual runs."""

import doctest
import re

import jax
import jax.numpy as jnp
import optax
import pytest
from matplotlib import pyplot
from support import ROOT

import augpdg_jax as ap

MODULES = ap, ap.theory, ap.plots, ap.examples
PUBLIC = {
    name: getattr(m, name) for m in MODULES for name in m.__all__ if callable(getattr(m, name))
}
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def examples(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    names = {"ap": ap, "jax": jax, "jnp": jnp, "optax": optax}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_page(page, capsys):
    """A page's examples run in order. A `print` with a comment must print that comment."""
    code = "\n".join(examples(page))
    with jax.numpy_rank_promotion("allow"):
        exec(compile(code, page, "exec"), {"__name__": "example"})
    printed = capsys.readouterr().out.splitlines()
    for promised in re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE):
        assert promised in printed


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[page].read_text()):
        assert (PAGES[page].parent / target).exists(), target
