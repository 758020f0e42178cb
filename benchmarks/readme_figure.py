"""Runs the README's first example, and saves its plot."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    exec(example, {})
    plt.savefig(ROOT / "docs" / "paths.png", dpi=80, bbox_inches="tight")


if __name__ == "__main__":
    main()
