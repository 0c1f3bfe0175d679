"""Progress on standard error, shown only in a terminal and only once work has run for a while."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

_PATIENCE = 2.0  # seconds
_display = threading.Lock()  # work within work shows only the outer bar


@contextlib.contextmanager
def working(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps."""
    if not sys.stderr.isatty() or not _display.acquire(blocking=False):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = [*Progress.get_default_columns(), TimeElapsedColumn()]
    progress = Progress(*columns, console=Console(stderr=True), transient=True)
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
        _display.release()
