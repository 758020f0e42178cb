"""Machine code on disk: a new process uses it, and no fault of the disk costs more than time."""

import errno
import hashlib
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from support import ROOT, run_python

from augpdg_jax._compiler.native import disk, ffi, machine, stored

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it checks POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("AUGPDG_JAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


SOLVE = """
import augpdg_jax as ap
from augpdg_jax._compiler.native import function
traced, trace = [], function.trace
function.trace = lambda *arguments: traced.append(1) or trace(*arguments)
solution = ap.solve(ap.Problem({objective}, lambda x: x - 1), 0.0)
print(len(traced), f"{{solution.x:.3f}}", solution.success)
"""


def test_a_new_process_neither_traces_nor_compiles_the_method(folder):
    first, other = (
        SOLVE.format(objective=f"lambda x: {f}") for f in ("(x - 2) ** 2", "x**4 - x / 2")
    )
    assert run_python(first) == "1 1.000 True\n"
    assert run_python(other) == "0 0.500 True\n"
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert run_python(other) == "1 0.500 True\n"


def test_the_folder_and_its_files_are_private(folder):
    disk.write("key", b"code")
    (file,) = folder.iterdir()
    assert disk.read("key") == b"code" and disk.read("other key") is None
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o700, 0o600]


@pytest.mark.parametrize("mode", [0o020, 0o002], ids=["group", "anyone"])
def test_nothing_is_loaded_that_others_can_write(folder, mode):
    disk.write("key", b"code")
    for path in (next(folder.iterdir()), folder):
        path.chmod(0o700 | mode)
        assert disk.read("key") is None
        path.chmod(0o700)
        assert disk.read("key") == b"code"
    folder.chmod(0o700 | mode)
    disk.write("other key", b"code")
    assert len(list(folder.iterdir())) == 1


def test_nothing_is_loaded_that_another_user_owns(folder, monkeypatch):
    disk.write("key", b"code")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert disk.read("key") is None


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file.write_bytes(b""),
        lambda file: file.write_bytes(file.read_bytes()[:-1] + b"!"),
        lambda file: file.write_bytes(file.read_bytes() + b"\r\n"),
        lambda file: file.unlink() or os.mkfifo(file),
    ],
    ids=["empty", "changed", "longer", "pipe"],
)
def test_a_damaged_file_is_ignored_and_replaced(folder, damage):
    disk.write("key", b"code")
    damage(next(folder.iterdir()))
    assert disk.read("key") is None
    disk.write("key", b"code")
    assert disk.read("key") == b"code"


@pytest.mark.parametrize("error", [errno.ENOSPC, errno.EROFS], ids=["full", "read-only"])
def test_a_failed_write_leaves_the_old_file_and_no_other(folder, monkeypatch, error):
    def refuse(*_):
        raise OSError(error, os.strerror(error))

    disk.write("key", b"old")
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    disk.write("key", b"new")
    assert disk.read("key") == b"old" and len(list(folder.iterdir())) == 1


def test_a_file_in_place_of_the_folder_is_left_alone(folder):
    folder.write_text("mine")
    disk.write("key", b"code")
    assert disk.read("key") is None and folder.read_text() == "mine"


def test_a_reader_never_sees_half_a_write(folder):
    def write_and_read(number):
        disk.write("key", bytes([number]) * 300_000)
        return len(set(disk.read("key")))

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_and_read, range(64))) == {1}


def test_the_files_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setattr(disk, "_CAPACITY", 2500)
    for key in "ab":
        disk.write(key, bytes(1000))
    (folder / "notes.txt").write_bytes(bytes(9000))
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    disk.read("a")
    disk.write("c", bytes(1000))
    assert [key for key in "abc" if disk.read(key)] == ["a", "c"]
    assert (folder / "notes.txt").exists()


@pytest.mark.parametrize(("value", "files"), [("off", 0), ("", 1)])
def test_the_variable_turns_it_off_or_leaves_the_default(tmp_path, monkeypatch, value, files):
    monkeypatch.chdir(tmp_path)
    for name, given in ("AUGPDG_JAX_CACHE", value), ("HOME", tmp_path), ("XDG_CACHE_HOME", ""):
        monkeypatch.setenv(name, str(given))
    disk.write("key", b"code")
    assert [file.parent.name for file in tmp_path.rglob("*.augpdg")] == ["augpdg-jax"] * files


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (stored, "_SOURCE", "edited"),
        (jax, "__version__", "99"),
        (stored.llvmlite, "__version__", "99"),
        (machine, "processor", lambda: ("another", "processor", "")),
    ],
)
def test_a_change_of_source_library_or_processor_compiles_again(
    folder, monkeypatch, owner, name, value
):
    def get(code):
        compiled = stored.Compiled(
            ffi.Handler("name", machine.Code([code[:1], code[1:]], [])), (), []
        )
        return b"".join(stored.get(disk.read, (), "signature", lambda: compiled).handler.code.files)

    assert (get(b"first"), get(b"second")) == (b"first", b"first")
    monkeypatch.setattr(owner, name, value)
    assert get(b"third") == b"third"


def test_the_key_covers_the_whole_package():
    files = sorted((ROOT / "augpdg_jax").rglob("*.py"))
    whole = hashlib.blake2b(b"\0".join(file.read_bytes() for file in files))
    assert stored._source_digest() == whole.hexdigest()
