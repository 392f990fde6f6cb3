"""Tables whose columns have names and types: pandas, xarray and Parquet."""

import io
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.io import limits
from calib.io.grid import Grid, Pool, as_cell, text_of
from calib.support.time_zones import is_utc, shifted_midnights


def from_parquet(content: bytes, name: str) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        described = pq.read_metadata(io.BytesIO(content))
        limits.check_shape(described.num_rows, described.num_columns, name)
        groups = [described.row_group(i) for i in range(described.num_row_groups)]
        limits.check_bytes(sum(group.total_byte_size for group in groups), name)
        parts = [group.column(i) for group in groups for i in range(described.num_columns)]
        limits.check_shape(max((part.num_values for part in parts), default=0), 1, name)
        # As dictionaries, a long text repeated a million times is held once.
        texts = [column.path for column in described.schema if column.physical_type == "BYTE_ARRAY"]
        table = pq.ParquetFile(io.BytesIO(content), read_dictionary=texts).read()
        return from_object(table.to_pandas(date_as_object=False), name)
    except (pa.ArrowException, OSError) as error:
        raise DataError(
            f"{name} is a damaged or incomplete Parquet file ({error}). Download it again."
        ) from None


def from_object(source: Any, name: str) -> Grid:
    frame = _flat(source)
    limits.check_shape(len(frame), frame.shape[1], name)
    pool = Pool()
    codes = np.zeros(frame.shape, np.int32)
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place]
        if pd.api.types.is_datetime64_any_dtype(column):
            column = _without_plain_times(pd.DatetimeIndex(column))
        try:
            codes[:, place] = pool.add(column)
        except (TypeError, NotImplementedError):  # Lists and the like cannot be hashed.
            codes[:, place] = pool.add(column.map(str))
    header = [
        " ".join(text_of(as_cell(part)) for part in label).strip()
        if isinstance(label, tuple)
        else as_cell(label)
        for label in frame.columns
    ]
    return Grid(name, codes, pool.cells(), header=header)


def _without_plain_times(moments: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Without their times, a million timestamps are a few hundred dates. Doubtful times stay."""
    times = moments.tz_localize(None)
    is_doubtful = shifted_midnights(times.dropna(), is_utc(moments.tz)).any()
    return moments if is_doubtful else times.normalize()


def _flat(source: Any) -> pd.DataFrame:
    """A frame with every label in a column."""
    if type(source).__module__.startswith("xarray"):
        if not source.dims:
            raise DataError("The xarray object has no dimensions. Give one with dates or strata.")
        source = source.to_dataframe() if hasattr(source, "data_vars") else source.to_series()
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        raise DataError(
            f"Cannot read data from a {type(source).__name__}. Give the path of a file, a pandas "
            "DataFrame or Series, or an xarray DataArray or Dataset."
        )
    index = source.index
    if index.names == [None] and pd.api.types.is_integer_dtype(index) and source.shape[1] > 1:
        return source
    labels = index.to_frame(index=False)
    labels.columns = [
        f"index {i + 1}" if name is None else name for i, name in enumerate(index.names)
    ]
    labels = labels[[name for name in labels if name not in list(source.columns)]]
    return pd.concat([labels, source.reset_index(drop=True)], axis=1)
