"""Frames, files and Ibis tables, put on one connection."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import ibis
import ibis.expr.operations as ops
import pandas as pd
import pyarrow as pa

from bayes_dcssl._support._errors import DataError
from bayes_dcssl.data._table import as_frame
from bayes_dcssl.data.files._read import read_table

_TEXT, _PARQUET = (".csv", ".tsv", ".txt", ".psv"), (".parquet", ".pq")


def connection_of(sources: Mapping[str, Any]) -> Any:
    """The connection of any Ibis tables, or else an embedded DuckDB that keeps nothing on disk."""
    tables = [x for x in sources.values() if isinstance(x, ibis.Table)]
    try:
        backends = [ibis.get_backend(x) for x in tables if not _is_in_memory(x)]
    except ibis.IbisError as error:
        raise DataError(f"An Ibis table must come from a connection: {error}") from None
    if not backends:
        return ibis.duckdb.connect(temp_directory="", autoinstall_known_extensions=False)
    is_shared = all(x == backends[0] for x in backends)
    if not is_shared or (len(backends) < len(sources) and backends[0].name != "duckdb"):
        raise DataError(
            f"Give {' and '.join(sources)} as tables of one connection. Anything else would have "
            "to be copied into the database, which is only read."
        )
    return backends[0]


def _is_in_memory(table: Any) -> bool:
    return not table.op().find((ops.DatabaseTable, ops.UnboundTable, ops.SQLQueryResult))


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def is_table_file(path: Path) -> bool:
    return path.is_dir() or _suffix(path) in _TEXT + _PARQUET


def as_table(source: Any, connection: Any) -> Any:
    """An Ibis table. A CSV or Parquet file stays where it is, and a CSV's columns are all text."""
    if isinstance(source, ibis.Table):
        return source
    if not is_path(source):
        return ibis.memtable(as_arrow(as_frame(source)))
    path = Path(source).expanduser()
    if not (path.exists() and is_table_file(path)):
        return as_table(read_table(path), connection)
    pattern = "".join(f"[{x}]" if x in "*?[" else x for x in str(path))
    try:
        if path.is_dir():
            return connection.read_parquet(f"{pattern}/**/*.parquet", union_by_name=True)
        if _suffix(path) in _PARQUET:
            return connection.read_parquet(pattern)
        return connection.read_csv(pattern, header=True, all_varchar=True)
    except Exception as error:  # each reader has its own ways of failing on a damaged file
        raise DataError(
            f"{str(path)!r} cannot be read ({str(error).splitlines()[0]}). Save it as Parquet, or "
            "as CSV in UTF-8 with one header line."
        ) from error


def as_arrow(frame: pd.DataFrame) -> pa.Table:
    """A copy, in which a time is on its own clock, and a column of mixed types is text."""
    columns = {}
    for name, values in frame.items():
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            values = values.dt.tz_localize(None)
        try:
            array = pa.array(values.copy(), from_pandas=True)
        except (pa.ArrowException, OverflowError):
            array = pa.array(values.map(str, na_action="ignore").astype(object), from_pandas=True)
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        if array.null_count == len(array):
            array = pa.nulls(len(array), pa.string())
        columns[str(name)] = array
    return pa.table(columns)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
