"""Options and output that the scripts share."""

import argparse
import os
import platform
import re
import timeit
import warnings
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import bayes_dcssl as dc

FOLDER = Path(__file__).parent


def options(description: str | None, **extra: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that rewrites no table")
    for name, text in extra.items():
        parser.add_argument(f"--{name}", help=text)
    return parser.parse_args()


def run_parts(description: str | None, *parts: Callable[[bool], None]) -> None:
    """Run the part of a script that ``--only`` names, or else all but its timings."""
    named = {part.__name__: part for part in parts}
    args = options(description, only=f"one of {list(named)}")
    warnings.simplefilter("ignore", dc.DataWarning)
    for name in [args.only] if args.only else [x for x in named if x != "speed"]:
        named[name](args.quick)


def each_seed(replicate: Callable[..., list[dict]], count: int, *arguments: Any) -> pd.DataFrame:
    def quietly(seed: int) -> list[dict]:
        with warnings.catch_warnings(action="ignore"):
            try:
                return replicate(seed, *arguments)
            except dc.DataError as error:  # a sound review is now and then refused by chance
                if not re.search("not a random sample|hardly ever gave", str(error)):
                    raise
                print(f"Seed {seed} is left out: {error}", flush=True)
                return []

    # Each design has seeds of its own, so that the cells of a table are independent.
    first = zlib.crc32("".join(map(str, arguments[:1])).encode())
    runs = Parallel(-1)(delayed(quietly)(first + k) for k in range(count))
    return pd.DataFrame([row for run in runs for row in run])


def seconds(call: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    """The least of three runs."""
    return min(timeit.repeat(lambda: call(*arguments, **options), number=1, repeat=3))


def markdown(rows: pd.DataFrame | list[dict[str, Any]]) -> str:
    table = pd.DataFrame(rows).fillna("")
    lines = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    cells = [[str(cell).replace("|", r"\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def joined(values: Any, digits: int) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def hardware(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = "".join(f", {name} {metadata.version(name)}" for name in packages)
    return (
        f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}, "
        f"Python {platform.python_version()}{versions}."
    )


def publish(name: str, *paragraphs: str, quick: bool) -> None:
    """Print a result, and put it between its two markers in this folder's pages."""
    text = "\n\n".join(paragraphs)
    print(f"\n## {name}\n\n{text}", flush=True)
    if quick:
        return
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    for page in FOLDER.glob("*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(opening)
        if found:
            after = rest.partition(closing)[2]
            page.write_text(f"{before}{opening}\n{text}\n{closing}{after}", encoding="utf-8")
            return
    raise LookupError(f"no page has the marker {opening}")
