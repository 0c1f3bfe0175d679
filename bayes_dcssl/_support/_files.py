"""Writing files so that each holds its old content or all of the new."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from bayes_dcssl._support._errors import DataError


def draft_name() -> str:
    return f".{uuid.uuid4().hex}.partial"


def check_writable(path: Path) -> None:
    if not path.parent.is_dir() or path.is_dir():
        raise DataError(f"Cannot save to {str(path)!r}. Name a file in a folder that exists.")


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path`, and its permissions, only once it is whole."""
    check_writable(path)
    path = path.resolve()
    draft = path.with_name(draft_name())
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        put_in_place(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def put_in_place(draft: Path, path: Path) -> None:
    if path.is_file():
        shutil.copymode(path, draft)
    draft.replace(path)
