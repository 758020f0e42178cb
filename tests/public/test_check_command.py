"""`python -m augpdg_jax check`."""

import jax.numpy as jnp
import numpy as np
import pytest

from augpdg_jax import __main__ as command
from augpdg_jax import _check
from augpdg_jax._known_answers import Case


def test_every_answer_is_right_here(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert command.main(["check"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("float32  right") == printed.count("float64  right") == 5
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("run", "word"),
    [
        (lambda: jnp.array([1, 2.01]), "WRONG"),
        (lambda: jnp.array([1, np.nan]), "WRONG"),
        (lambda: 1 / 0, "FAILED ZeroDivisionError"),
    ],
)
def test_a_wrong_answer_fails_the_command_and_hides_no_other(run, word, monkeypatch, capsys):
    cases = {
        "bad": lambda *_: Case(run, np.array([1, 2])),
        "good": lambda *_: Case(lambda: jnp.ones(2), np.ones(2)),
    }
    monkeypatch.setattr(_check, "CASES", cases)
    assert command.main(["check"]) == 1
    printed = capsys.readouterr().out
    assert printed.count(word) == printed.count(" right ") == 2
    assert "2 of 4 answers were wrong" in printed
