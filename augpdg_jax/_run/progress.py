"""The progress bar of a long batch."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

_DELAY = 1.0  # A bar that was not asked for appears after so many seconds.


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _bar(total: int, done: int) -> Any:
    import tqdm

    kind: Any = tqdm.tqdm
    if _in_notebook():
        from tqdm import notebook

        kind = notebook.tqdm if notebook.IProgress else kind  # Widgets may not be installed.
    # The bar has no monitor, since tqdm's thread for that would outlive it.
    quiet = type("Bar", (kind,), {"monitor_interval": 0})
    return quiet(total=total, initial=done, unit=" problems")


@contextlib.contextmanager
def progress_bar(total: int, progress: bool | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each count of finished lanes."""
    interactive = _in_notebook() or getattr(sys.stderr, "isatty", bool)()
    automatic, began = progress is None and interactive, 0.0
    bar, done = _bar(total, 0) if progress else None, 0

    def report(count: int) -> None:
        nonlocal bar, done, began
        began = began or time.monotonic()  # The clock starts here, so compiling does not count.
        done += count
        if bar is not None:
            bar.update(count)
        elif automatic and time.monotonic() - began >= _DELAY and done < total:
            bar = _bar(total, done)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()


def check_progress(progress: Any) -> None:
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
