"""Counts kernels and waits of the host in the text of a program that XLA has compiled for a GPU."""

import re
from typing import NamedTuple

_KERNELS = "fusion", "custom-call"
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_CALLBACK = re.compile(r'custom_call_target="[^"]*callback|is_host_transfer=true| (?:in|out)feed\(')


class Counts(NamedTuple):
    """A step's counts leave out the branches that a usual step does not take."""

    kernels: int
    loops_and_branches: int
    step_kernels: int
    step_copies: int
    step_waits: int
    callbacks: int


def _are(lines: list[str], *operations: str) -> list[str]:
    return [line for line in lines if any(f" {name}(" in line for name in operations)]


def _waits(lines: list[str]) -> int:
    """Counts the host's waits: one for each branch, and for each loop of unknown length."""
    return sum("known_trip_count" not in line for line in _are(lines, "while", "conditional"))


def count(text: str) -> Counts:
    """Counts the kernels and waits of a program.

    The loop of steps is taken to be the longest loop that holds a factorisation, or else the
    longest loop of all.
    """
    bodies = {name: body.splitlines() for name, body in _COMPUTATION.findall(text)}
    lines = text.splitlines()
    loops = [
        (loop, bodies[re.findall(r"body=%([^,\s]+)", loop)[0]]) for loop in _are(lines, "while")
    ]
    if "potrf" in text:
        loops = [(loop, body) for loop, body in loops if any("potrf" in line for line in body)]
    loop, step = max(loops, key=lambda pair: len(pair[1]))
    return Counts(
        kernels=len(_are(lines, *_KERNELS)),
        loops_and_branches=len(_are(lines, "while", "conditional")),
        step_kernels=len(_are(step, *_KERNELS)),
        step_copies=len(_are(step, "copy")),
        step_waits=_waits([loop, *step]),
        callbacks=len(_CALLBACK.findall(text)),
    )
