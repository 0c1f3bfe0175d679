"""Names that are imported on first use, so that nobody waits for PyMC without needing it."""

import importlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any


def lazy_names(
    package: str, modules: Mapping[str, str], around: Callable[[], AbstractContextManager[None]]
) -> Callable[[str], Any]:
    """A module ``__getattr__`` that imports each name from its module, inside `around`."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with around():
            return getattr(importlib.import_module(modules[name], package), name)

    return find
