"""Run the manual's examples, and store what they print and draw.

A ``text`` block straight after a ``python`` block gets its output, and an image from ``figures/``
straight after either gets its plot. Name pages on the command line to run only those.
"""

import contextlib
import io
import re
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"(?P<whole>```python\n(?P<code>(?:(?!```).)*)```\n)"
    r"(?P<output>\n```text\n.*?```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<figure>[^)]*figures/[^)]*)\)\n)?",
    re.DOTALL,
)


def run(page: Path, names: dict[str, Any], example: re.Match[str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(example["code"], page.name, "exec"), names)
    if example["figure"]:
        plt.savefig(page.parent / example["figure"], dpi=100, bbox_inches="tight")
    plt.close("all")
    lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
    output = f"\n```text\n{lines}```\n" if example["output"] else ""
    return example["whole"] + output + (example["image"] or "")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    pd.set_option("display.width", 100, "display.max_columns", 20)
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for page in chosen or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            text = page.read_text(encoding="utf-8")
            refreshed = EXAMPLE.sub(partial(run, page, {}), text)
        if refreshed != text:
            page.write_text(refreshed, encoding="utf-8")
