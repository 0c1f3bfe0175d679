"""Names that are imported on first use, so that nobody waits for PyMC without needing it."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def lazy_names(package: str, modules: Mapping[str, str]) -> Callable[[str], Any]:
    """A module ``__getattr__`` that finds each name in its module."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        from bayes_dcssl.bayes._compat import quiet_backend

        with quiet_backend():
            return getattr(importlib.import_module(modules[name], package), name)

    return find
