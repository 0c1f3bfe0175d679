"""A Parquet file, or a folder of them that may be partitioned as Hive and Spark do it."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl.data._table import in_fixed_order
from bayes_dcssl.data.columns._arrow import with_exact_numbers
from bayes_dcssl.data.files._cells import typed_column
from bayes_dcssl.data.files._request import Request


def read_parquet(path: Path, request: Request) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import dataset

    # Spark's timestamps overflow at 9999-12-31, in silence, if they are read as nanoseconds.
    form = dataset.ParquetFileFormat(read_options={"coerce_int96_timestamp_unit": "us"})
    files = dataset.dataset(path, format=form)
    if not files.files:
        raise DataError(f"The folder {str(path)!r} has no Parquet files. Name the file itself.")
    keys = [name for name in _keys(path, files.files) if name not in files.schema.names]
    if keys:
        as_text = dataset.partitioning(pa.schema(dict.fromkeys(keys, pa.string())), flavor="hive")
        files = dataset.dataset(path, format=form, partitioning=as_text)
    table = files.to_table()
    for name in keys:
        values = typed_column(name, table[name].fill_null("").to_pandas(), request)
        place = table.column_names.index(name)
        table = table.set_column(place, name, pa.array(values, from_pandas=True))
    frame = with_exact_numbers(table.to_pandas(), table)
    return frame if table.schema.pandas_metadata else in_fixed_order(frame)


def _keys(folder: Path, files: list[Any]) -> list[str]:
    """The columns that are held in the names of folders, such as ``site=3``."""
    parts = (part for file in files for part in Path(file).parent.parts[len(folder.parts) :])
    return list(dict.fromkeys(part.partition("=")[0] for part in parts if "=" in part))
