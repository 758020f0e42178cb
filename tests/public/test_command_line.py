import pytest

from augpdg_jax import __main__ as command
from augpdg_jax import __version__


def test_prints_the_table_and_writes_the_figures(tmp_path, capsys):
    folder = tmp_path / "new" / "folder"
    assert command.main(["--starts", "3", "--seed", "1", "--out", str(folder)]) == 0
    rows = capsys.readouterr().out.splitlines()[1:13]
    converged = [next(cell for cell in row.split() if "/" in cell) for row in rows]
    assert converged == 2 * ["3/3", "0/3", "0/3"] + 6 * ["3/3"]
    assert sorted(file.name for file in folder.iterdir()) == [f"figure{k}.png" for k in "1234"]
    assert all(file.read_bytes().startswith(b"\x89PNG") for file in folder.iterdir())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--starts", "0"], "--starts"),
        (["--starts", "many"], "--starts"),
        (["--seed", "-1"], "--seed"),
        (["--fast"], "--fast"),
        (["--out", "file"], "not a folder"),
        (["--out", "file/below"], "cannot write"),
    ],
)
def test_a_mistake_is_one_line_before_any_work(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "_run", lambda *_: pytest.fail("work began"))
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert [file.name for file in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize(("flag", "text"), [("--version", __version__), ("--help", "--starts N")])
def test_information(flag, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        command.main([flag])
    assert text in capsys.readouterr().out
