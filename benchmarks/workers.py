"""Runs jobs in worker processes, so that a job which fails, crashes or hangs costs only itself."""

import multiprocessing
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import jax

# Dropping JAX's compiled code more often saves memory, and costs time to compile it again.
_JOBS_BETWEEN_CLEARINGS = 30


class Lost(NamedTuple):
    """A job that gave no result is reported as this, with the reason."""

    reason: str


def run(
    function: Callable[[Any], Any], jobs: Iterable[Any], processes: int, limit: float
) -> Iterator[tuple[Any, Any]]:
    """Yields each job with its result, or with `Lost`, as it ends. A job has `limit` seconds."""
    waiting, workers = deque(jobs), [_Worker(function) for _ in range(processes)]
    try:
        while True:
            for worker in workers:
                if worker.job is None and waiting:
                    worker.begin(waiting.popleft())
            busy = [worker for worker in workers if worker.job is not None]
            if not busy:
                return
            deadline = min(worker.began for worker in busy) + limit
            wait([worker.pipe for worker in busy], max(0, deadline - time.monotonic()))
            for worker in busy:
                if worker.pipe.poll() or time.monotonic() >= worker.began + limit:
                    yield worker.finish()
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    """A worker starts a process when it first needs one, and again after losing it."""

    pipe: Connection

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.process: Any = None
        self.job: Any = None
        self.began = 0.0

    def begin(self, job: Any) -> None:
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.pipe, far_end = context.Pipe()
            self.process = context.Process(target=_serve, args=(self.function, far_end))
            self.process.start()
            far_end.close()
        self.job, self.began = job, time.monotonic()
        self.pipe.send(job)

    def finish(self) -> tuple[Any, Any]:
        job, self.job = self.job, None
        try:
            if self.pipe.poll():
                return job, self.pipe.recv()
            reason = "out of time"
        except (EOFError, OSError):
            reason = "the process crashed"
        self.stop()
        return job, Lost(reason)

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.pipe.close()
            self.process = None


def _serve(function: Callable[[Any], Any], pipe: Connection) -> None:
    while True:
        for _ in range(_JOBS_BETWEEN_CLEARINGS):
            job = pipe.recv()
            try:
                result = function(job)
            except Exception as error:
                result = Lost(f"{type(error).__name__}: {' '.join(str(error).split())[:100]}")
            pipe.send(result)
        jax.clear_caches()
