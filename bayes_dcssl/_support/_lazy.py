"""Names and lists that are made on first use, so that nobody waits for what they do not need."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cache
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


class LazyList(Sequence[Any]):
    """A list whose items are made when first asked for. It is pickled as a plain one."""

    def __init__(self, make: Callable[[int], Any], length: int) -> None:
        self._make, self._places = cache(make), range(length)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, place: Any) -> Any:
        return self._make(self._places[place])

    def __reduce__(self) -> Any:
        return list, (list(self),)
