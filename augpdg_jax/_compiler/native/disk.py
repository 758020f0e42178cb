"""A private, bounded folder of files that may be lost at any time.

The files hold machine code. So none is read that another user could have written, and each carries
a digest that shows any damage. A failure to read or to write is never an error.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

VARIABLE = "AUGPDG_JAX_CACHE"  # This environment variable holds the folder's path, or "off".

# Only files with this suffix are deleted, since the user's folder may hold other files.
_SUFFIX = ".augpdg"
_CAPACITY = 32 * 2**20  # The folder is kept below this many bytes, about a hundred files.
_DIGEST_SIZE = 32


def read(key: str) -> bytes | None:
    """Returns what was last written under the key, or `None` if that is lost or damaged."""
    folder = _folder()
    if folder is None:
        return None
    path = _path(folder, key)
    try:
        # The file is checked once it is open, so that it cannot be swapped after the check.
        with open(path, "rb", opener=_open_without_waiting) as file:
            found = os.fstat(file.fileno())
            if not (stat.S_ISREG(found.st_mode) and _is_ours(found) and _is_ours(folder.stat())):
                return None
            digest, content = file.read(_DIGEST_SIZE), file.read(_CAPACITY)
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The files that were used last are kept longest.
    return content if digest == _digest(key, content) else None


def write(key: str, content: bytes) -> None:
    """Stores the content whole or not at all, so that several processes may write at once."""
    folder = _folder()
    if folder is None:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_ours(folder.stat()):
            return
        descriptor, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(key, content) + content)
            os.replace(draft, _path(folder, key))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _folder() -> Path | None:
    given = os.environ.get(VARIABLE, "")
    if given.lower() in ("off", "0", "false"):
        return None
    folder = Path(os.path.expanduser(given or platformdirs.user_cache_dir("augpdg-jax", False)))
    # The tilde remains if the user has no home folder.
    return None if str(folder).startswith("~") else folder


def _path(folder: Path, key: str) -> Path:
    return folder / f"{hashlib.blake2b(key.encode(), digest_size=16).hexdigest()}{_SUFFIX}"


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.blake2b(key.encode() + content, digest_size=_DIGEST_SIZE).digest()


def _open_without_waiting(path: str, flags: int) -> int:
    """Opens a file without blocking, since opening a pipe would wait for its writer."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


def _is_ours(found: os.stat_result) -> bool:
    """Whether only this user can write to the file or folder.

    On Windows nothing is checked, and the folder's own access rules apply.
    """
    if os.name != "posix":
        return True
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(folder: Path) -> None:
    """Deletes the files that were used longest ago, until the rest fit."""
    files = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            files.append((path.stat(), path))
    total = 0
    for found, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += found.st_size
        if total > _CAPACITY:
            path.unlink(missing_ok=True)
