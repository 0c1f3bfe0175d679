"""What each type writes to a saved fit. The lists of fields are the format."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import pandas as pd

from bayes_dcssl._support._lazy import LazyList

T = TypeVar("T", bound=type)
# For each type and field: its key in the file, and what it holds, if that is not plain data.
_LAYOUTS: dict[type, dict[str, tuple[str, Any]]] = {}


def saved(
    *plain: str, keys: Mapping[str, str] | None = None, unsaved: Collection[str] = (), **nested: Any
) -> Callable[[T], T]:
    """A decorator that lists a dataclass's fields, beyond those of the class that it extends.

    A `nested` field holds a saved type, a list ``[type]`` of them, or what a function makes of its
    state. `keys` has the file's name for each field that is not called by it. An `unsaved`
    field has its default once it is restored.
    """

    def register(cls: T) -> T:
        layout = dict(next((_LAYOUTS[base] for base in cls.__mro__ if base in _LAYOUTS), {}))
        for name, kind in (dict.fromkeys(plain) | nested).items():
            layout[name] = (keys or {}).get(name, name), kind
        if odd := {*layout, *unsaved} ^ {each.name for each in dataclasses.fields(cls)}:
            raise TypeError(f"{cls.__name__} and its saved fields differ in {sorted(odd)}.")
        _LAYOUTS[cls] = layout
        return cls

    return register


def state_of(value: Any) -> Any:
    """The value as dicts, lists, arrays and scalars."""
    if (layout := _LAYOUTS.get(type(value))) is not None:
        return {key: state_of(getattr(value, name)) for name, (key, _) in layout.items()}
    if isinstance(value, pd.Index):
        return [x if isinstance(x, int | str) else str(x) for x in value.tolist()]
    if isinstance(value, list | tuple | LazyList):
        return [state_of(each) for each in value]
    return value


def restore(kind: Any, state: Any) -> Any:
    """The inverse of `state_of`. A field that an earlier format lacks takes its default."""
    if kind is None or state is None:
        return state
    if isinstance(kind, list):
        return [restore(kind[0], each) for each in state]
    if kind not in _LAYOUTS:
        return kind(state)
    layout = _LAYOUTS[kind].items()
    return kind(**{name: restore(own, state[key]) for name, (key, own) in layout if key in state})
