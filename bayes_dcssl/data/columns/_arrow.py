"""What pandas loses of a table that comes from Arrow, as from Parquet or Polars."""

from typing import Any

import pandas as pd

# A double holds every whole number up to this, and not all beyond it.
MOST_EXACT = 2**53


def with_exact_numbers(frame: pd.DataFrame, table: Any) -> pd.DataFrame:
    """Decimals as plain numbers, and long whole numbers with all their digits beside a null."""
    from pyarrow import Table, types

    if not isinstance(table, Table):
        return frame
    for field, values in zip(table.schema, table.columns, strict=True):
        if list(frame.columns).count(field.name) != 1:
            continue
        column = frame[field.name]
        rounded = types.is_integer(field.type) and column.dtype.kind == "f"
        if types.is_decimal(field.type) or (rounded and column.abs().max() >= MOST_EXACT):
            frame[field.name] = _exact(values.to_pylist(), frame.index)
    return frame


def _exact(values: list[Any], index: pd.Index) -> pd.Series:
    known = [x for x in values if x is not None]
    if not known or any(x != int(x) for x in known):
        return pd.Series(values, index, dtype=object).astype(float)
    whole = [None if x is None else int(x) for x in values]
    size = max(map(abs, known))
    if size >= 2**63:
        return pd.Series([None if x is None else str(x) for x in whole], index)
    if len(known) == len(values):
        return pd.Series(whole, index, dtype="int64")
    return pd.Series(whole, index, dtype="Int64" if size >= MOST_EXACT else float)
