"""Every example in the docstrings, the README and the manual runs, in float32 and float64."""

import collections
import doctest
import inspect
import io
import re

import jax
import jax.numpy as jnp
import optax
import pytest
from matplotlib import pyplot
from support import ROOT

import augpdg_jax as ap

PRECISIONS = "float32", "float64"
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


@pytest.fixture
def precision(request):
    """Set globally, as in a new interpreter, so that an example can still turn float64 on."""
    jax.config.update("jax_enable_x64", request.param == "float64")
    assert jnp.zeros(()).dtype == request.param
    yield
    jax.config.update("jax_enable_x64", True)


def runs():
    for page in filter(examples, PAGES):
        yield page, "float32"
        # A page that begins by turning float64 on would only repeat itself.
        if 'jax.config.update("jax_enable_x64", True)' not in examples(page)[0]:
            yield page, "float64"


@pytest.mark.parametrize("precision", PRECISIONS, indirect=True)
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, precision):
    names = {"ap": ap, "jax": jax, "jnp": jnp, "optax": optax}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize(("page", "precision"), list(runs()), indirect=["precision"])
def test_page(page, precision):
    """A page's examples run in order. A `print` with a comment must print that comment."""
    code, printed = "\n".join(examples(page)), collections.defaultdict(io.StringIO)

    def by_line(*values, **settings):
        print(*values, **settings, file=printed[inspect.currentframe().f_back.f_lineno])

    with jax.numpy_rank_promotion("allow"):
        exec(compile(code, page, "exec"), {"__name__": "example", "print": by_line})
    for number, line in enumerate(code.splitlines(), 1):
        if promise := re.fullmatch(r" *print\(.*\)  # (.*)", line):
            assert promise[1] in printed[number].getvalue().splitlines(), line


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[page].read_text()):
        assert (PAGES[page].parent / target).exists(), target
