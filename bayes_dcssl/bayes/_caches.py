"""Somewhere for PyTensor and ArviZ to write, on a machine whose home folder is read-only."""

import atexit
import functools
import os
import shutil
import sys
import tempfile
from pathlib import Path


@functools.cache
def find_caches() -> None:
    """Give each a temporary folder if its own cannot be made, without which it fails on import."""
    home = Path(os.path.expanduser("~"))
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    configured = "compiledir" in flags or "PYTENSORRC" in os.environ
    if sys.platform == "win32":  # they use the local application data, which is never read-only
        return
    if not (configured or os.path.exists(home / ".pytensorrc") or _can_write(home / ".pytensor")):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_temporary()}".lstrip(",")
    if not _can_write(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = _temporary()


def _can_write(folder: Path) -> bool:
    nearest = next((each for each in (folder, *folder.parents) if os.path.exists(each)), folder)
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        return False
    return True


@functools.cache
def _temporary() -> str:
    folder = tempfile.mkdtemp(prefix="bayes-dcssl-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
