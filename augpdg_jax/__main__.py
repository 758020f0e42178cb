"""Runs the experiment of the paper's Section 4, prints a table and writes its figures."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jax

from . import Adaptive, AugPDG, __version__, _check, examples, monte_carlo, plots
from ._study.summary import Study, table

_DISTANCES = (0.1, 5, 10)
# Each figure has a method, and a number of steps that is enough for that method.
_FIGURES = {
    "figure1.png": (AugPDG(0.1, 0.1), 1000),
    "figure2.png": (AugPDG(0.05, 0.1), 1000),
    "figure3.png": (AugPDG(0.001, 0.1), 100_000),
    "figure4.png": (Adaptive(), 300),
}
_READING = """\
Steps are to a distance of 1e-6 |z*|, and a rate is the factor by which a step shrinks it.
Figures 1 and 2 use the paper's step sizes, figure 3 a short step, and figure 4 adaptive steps."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def _integer(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to {most}, got {text!r}"
            )
        return int(text)

    return parse


def _parser() -> _Parser:
    parser = _Parser(prog="augpdg-jax", description=__doc__)
    parser.add_argument(
        "--starts",
        type=_integer(1, 10**7),
        default=100,
        metavar="N",
        help="random starts at each distance (default: 100)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("figures"),
        metavar="DIR",
        help="folder for the figures (default: figures)",
    )
    parser.add_argument(
        "--seed", type=_integer(0, 2**63 - 1), default=0, help="seed of the starts (default: 0)"
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", title="other commands", metavar="[check]")
    commands.add_parser("check", help=_check.__doc__, description=_check.__doc__)
    return parser


def _check_writable(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(0, "it is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    for name in _FIGURES:
        if (folder / name).is_dir():
            raise IsADirectoryError(0, f"{name} is a folder")


def _write(studies: dict[str, Study], folder: Path) -> None:
    """Draws every figure before it replaces any, so a failure leaves the old ones whole."""
    from matplotlib.figure import Figure

    with tempfile.TemporaryDirectory(dir=folder) as drafts:
        for name, study in studies.items():
            figure = Figure(figsize=(7, 4.5), layout="constrained")
            plots.convergence(study, ax=figure.subplots())
            figure.savefig(Path(drafts, name), dpi=130)
        for name in studies:
            Path(drafts, name).replace(folder / name)


def _run(starts: int, seed: int) -> dict[str, Study]:
    with jax.enable_x64(True):
        problem, solution = examples.section4(), examples.section4_solution()
        return {
            name: monte_carlo(
                problem,
                solution,
                distances=_DISTANCES,
                methods=[method],
                starts=starts,
                steps=steps,
                key=jax.random.key(seed),
            )
            for name, (method, steps) in _FIGURES.items()
        }


def _experiment(parser: _Parser, options: argparse.Namespace) -> None:
    try:
        _check_writable(options.out)
        studies = _run(options.starts, options.seed)
        print(table(list(studies.values())), _READING, sep="\n\n")
        if any(study.blew_up.any() for study in studies.values()):
            print("A fixed step diverges from far starts: a longer distance needs a shorter step.")
        _write(studies, options.out)
    except OSError as error:
        parser.error(f"cannot write to {options.out}: {error.strerror or error}")
    print(f"Wrote {', '.join(studies)} to {options.out}")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    try:
        if options.command == "check":
            return 0 if _check.run() else 1
        _experiment(parser, options)
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
