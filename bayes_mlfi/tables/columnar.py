"""Tables that already have typed columns: DataFrames and Parquet files."""

import os
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from bayes_mlfi.errors import InputError
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.tables.formats import damaged
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.stored import Stored

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


def open_frame(frame: pd.DataFrame, wanted: set[str]) -> Stored:
    """A DataFrame, in which a level of the index counts as a column if it is wanted."""
    levels = [
        name for name in frame.index.names if folded([name]) <= wanted - folded(frame.columns)
    ]
    if levels:
        frame = frame.reset_index(levels).reset_index(drop=True)
    return Stored([str(name) for name in frame.columns], lambda at: frame.iloc[:, at])


def parquet_files(folder: PathLike) -> list[Path]:
    """The data files in a folder and below it, without the markers that Spark leaves."""
    root = Path(folder).expanduser()
    files = [
        path
        for path in sorted(root.rglob("*"))
        if path.suffix.lower() in PARQUET_SUFFIXES
        and path.is_file()
        and not any(part.startswith((".", "_")) for part in path.relative_to(root).parts)
    ]
    if not files:
        raise InputError(f"The folder {folder} has no Parquet files. Name a data file inside it.")
    return files


def keys_by_file(folder: PathLike) -> dict[Path, dict[str, pa.Scalar]]:
    """A folder's files, each with the values that folders such as ``region=New%20York`` give it."""
    import pyarrow.dataset

    files, root = parquet_files(folder), str(Path(folder).expanduser())
    try:
        dataset = pyarrow.dataset.dataset(
            list(map(str, files)), partitioning="hive", partition_base_dir=root
        )
    except pa.ArrowException as error:
        raise damaged(os.fspath(folder), "Parquet", error) from None
    named = {
        unquote(part.split("=")[0])
        for file in files
        for part in file.relative_to(root).parts
        if "=" in part
    }
    fields = [field for field in dataset.schema if field.name in named]
    keys = (
        pyarrow.dataset.get_partition_keys(one.partition_expression)
        for one in dataset.get_fragments()
    )
    return {
        file: {field.name: pa.scalar(some.get(field.name), field.type) for field in fields}
        for file, some in zip(files, keys, strict=True)
    }


def common_schema(
    files: Sequence[PathLike], name: str, first: pa.Schema | None = None
) -> pa.Schema:
    """Every file's columns, each in a type that holds them all. Arrow would go by the first file."""
    import pyarrow.parquet

    schemas = []
    for file in files:
        try:
            schemas.append(pyarrow.parquet.read_schema(os.fspath(file)))
        except pa.ArrowException as error:
            raise damaged(os.fspath(file), "Parquet", error) from None
    common = schemas[0] if first is None else first
    for file, schema in zip(files, schemas, strict=True):
        for field in schema:
            if field.name not in common.names:
                common = common.append(field)
            elif (earlier := common.field(field.name)).type != field.type:
                try:
                    wider = _wider(earlier, field)
                except pa.ArrowException:
                    raise InputError(
                        f"{name}: the column {field.name!r} is {field.type} in {Path(file).name}, and "
                        f"{earlier.type} in earlier files. Save them all with one type."
                    ) from None
                common = common.set(common.get_field_index(field.name), wider)
    return common


def _wider(*fields: pa.Field) -> pa.Field:
    """A field whose type can hold the values of all these fields."""
    if not all(pa.types.is_dictionary(field.type) for field in fields):
        fields = tuple(
            field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
            for field in fields
        )
    schemas = [pa.schema([field]) for field in fields]
    return pa.unify_schemas(schemas, promote_options="permissive").field(0)


def open_parquet(path: Path, name: str) -> Stored:
    """A Parquet file or a folder of them, with the rows numbered from 1."""
    import pyarrow.dataset

    try:
        if path.is_dir():  # a folder named year=2001 gives its files a column
            files = [str(file) for file in parquet_files(path)]
            hive = {"partitioning": "hive", "partition_base_dir": str(path)}
            first = pyarrow.dataset.dataset(files, **hive).schema
            dataset = pyarrow.dataset.dataset(files, common_schema(files, name, first), **hive)
        else:
            dataset = pyarrow.dataset.dataset(path)
        names = dataset.schema.names
    except pa.ArrowException as error:
        raise damaged(name, "Parquet", error) from None

    def load(positions: list[int]) -> pd.DataFrame:
        try:
            table = dataset.to_table([names[position] for position in positions])
        except pa.ArrowException as error:
            raise damaged(name, "Parquet", error) from None
        frame = table.to_pandas(ignore_metadata=True, date_as_object=False, split_blocks=True)
        for column, field in zip(frame.columns, table.schema, strict=True):
            if pa.types.is_integer(field.type) and table[column].null_count:  # floats merge ids
                frame[column] = pd.arrays.ArrowExtensionArray(table[column])
        frame.index = pd.RangeIndex(1, len(frame) + 1)
        return frame

    return Stored(names, load)
