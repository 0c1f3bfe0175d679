"""Progress, shown only to someone who is watching, and only once work has run for a while."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any

# Seconds. Work that ends sooner than this shows nothing, since a bar would only flicker.
_PATIENCE = 2.0
# Seconds between redraws in a notebook, where each one is a message to the browser.
_REFRESH = 0.25
_display = threading.Lock()  # work within work shows only the outer bar

Advance = Callable[[], None]


@contextlib.contextmanager
def working(description: str, total: int | None = None) -> Iterator[Advance]:
    """Yield a function to call after each of `total` steps."""
    if {"ipykernel", "IPython.display"} <= sys.modules.keys() and total is not None:
        bar = _in_notebook(description, total)
    elif sys.stderr.isatty():
        bar = _in_terminal(description, total)
    else:
        bar = None
    if bar is None or not _display.acquire(blocking=False):
        yield lambda: None
        return
    try:
        with bar as advance:
            yield advance
    finally:
        _display.release()


@contextlib.contextmanager
def _in_terminal(description: str, total: int | None) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = [*Progress.get_default_columns(), TimeElapsedColumn()]
    progress = Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    task = progress.add_task(description, total=total)
    timer = threading.Timer(_PATIENCE, progress.start)
    timer.start()
    try:
        yield lambda: progress.advance(task)
    finally:
        timer.cancel()
        timer.join()
        if progress.live.is_started:
            progress.stop()


@contextlib.contextmanager
def _in_notebook(description: str, total: int) -> Iterator[Advance]:
    display: Any = sys.modules["IPython.display"].display
    done, due, handle = 0, time.monotonic() + _PATIENCE, None

    def advance() -> None:
        nonlocal done, due, handle
        done += 1
        if time.monotonic() > due:
            bar = {"text/html": f'{description} <progress value="{done}" max="{total}"></progress>'}
            handle = handle or display(bar, raw=True, display_id=True)
            if handle:
                handle.update(bar, raw=True)
            due = time.monotonic() + _REFRESH

    try:
        yield advance
    finally:
        if handle:
            handle.update({"text/plain": ""}, raw=True)


def tracked(items: Collection[Any], description: str) -> Iterator[Any]:
    """The items, with a bar over them. A single item leaves the bar to the work within it."""
    if len(items) == 1:
        yield from items
        return
    with working(description, len(items)) as advance:
        for item in items:
            yield item
            advance()
