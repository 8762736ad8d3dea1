"""Tables that already have typed columns: DataFrames and Parquet files."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from bayes_mlfi.data.files.formats import damaged
from bayes_mlfi.data.files.header import folded
from bayes_mlfi.data.files.stored import Stored


def open_frame(frame: pd.DataFrame, wanted: set[str]) -> Stored:
    """A DataFrame, in which a level of the index counts as a column if it is wanted."""
    levels = [
        name for name in frame.index.names if folded([name]) <= wanted - folded(frame.columns)
    ]
    if levels:
        frame = frame.reset_index(levels).reset_index(drop=True)
    return Stored([str(name) for name in frame.columns], lambda at: frame.iloc[:, at])


def open_parquet(path: Path, name: str) -> Stored:
    """A Parquet file, with its rows numbered from 1."""
    import pyarrow.parquet as pq

    try:
        names = pq.read_schema(path).names
    except pa.ArrowException as error:
        raise damaged(name, "Parquet", error) from None

    def load(positions: list[int]) -> pd.DataFrame:
        try:
            with pq.ParquetFile(path) as file:
                table = file.read([names[position] for position in positions])
        except pa.ArrowException as error:
            raise damaged(name, "Parquet", error) from None
        frame = table.to_pandas(ignore_metadata=True, date_as_object=False, split_blocks=True)
        for column, field in zip(frame.columns, table.schema, strict=True):
            if pa.types.is_integer(field.type) and table[column].null_count:  # floats merge ids
                frame[column] = pd.arrays.ArrowExtensionArray(table[column])
        frame.index = pd.RangeIndex(1, len(frame) + 1)
        return frame

    return Stored(names, load)
