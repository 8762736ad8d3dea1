"""Data too large for one machine, reduced to counts a partition at a time by Dask."""

import glob
import importlib.util
import logging
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_mlfi.errors import InputError, MachineError, listing, warn
from bayes_mlfi.multistate.data.layouts.recognition import Selection
from bayes_mlfi.multistate.data.reduction import Reduction, added_up, reduce_sheet
from bayes_mlfi.multistate.data.sources import partition_sheet
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.progress import Stage, shown, stage
from bayes_mlfi.tables.columnar import PARQUET_SUFFIXES, common_schema, keys_by_file
from bayes_mlfi.tables.header import clean_name, folded
from bayes_mlfi.tables.sheet import PART_SIZE
from bayes_mlfi.threads import cores

# Reducing this many rows takes a few hundred megabytes. Smaller partitions cost more a row: Dask's
# workers give back every freed page, and NumPy asks for huge pages only for arrays of 4 MiB or more.
_ROWS_AT_ONCE = 800_000
_ROW = "_bayes_mlfi_row"
_SECONDS_TO_CONNECT = 10


def is_dask(source: object) -> bool:
    """Whether this is a Dask DataFrame, without importing Dask to find out."""
    return hasattr(type(source), "map_partitions") and hasattr(source, "columns")


def is_folder(source: object) -> bool:
    """Whether this names a folder."""
    return isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()


@contextmanager
def connected(scheduler: Any = None) -> Iterator[Any]:
    """A Dask client: for this address, cluster or client, else the one in use, else a local one."""
    if importlib.util.find_spec("distributed") is None:
        raise InputError(
            "A folder of Parquet files, or a scheduler, needs Dask. Install it with: "
            'pip install "dask[dataframe,distributed]"'
        )
    from distributed import Client, LocalCluster, default_client

    if scheduler is None:
        with suppress(ValueError):  # there is none
            scheduler = default_client()
    if isinstance(scheduler, Client):
        with scheduler.as_current():
            yield scheduler
        return
    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=_SECONDS_TO_CONNECT)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler}. Check the address, which reads "
                "like tcp://HOST:8786, or leave it out to use this machine."
            ) from None
        with client:
            yield client
        return
    # Threads, because new processes would run the user's script again unless it is guarded.
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=cores(),
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        yield client


def reduce_partitions(sources: Sequence[Any], spec: Spec, scheduler: Any = None) -> Reduction:
    """Bring each person's rows together, reduce every partition, and add up the results."""
    if len(sources) == 1 and is_dask(sources[0]):
        name, files = "the Dask DataFrame", {}
    else:
        files = {file: keys for source in sources for file, keys in _files_of(source).items()}
        name = listing(map(os.fspath, sources), most=3)
    with connected(scheduler) as client:
        import dask
        import distributed.client
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        closed = getattr(distributed.client, "ClosedClientError", CommClosedError)  # it is recent
        try:
            _warn_without_workers(client)
            frame = _read_folder(files, name) if files else sources[0]
            headers = tuple(filter(None, map(clean_name, [frame.index.name, *frame.columns])))
            count = math.ceil(len(frame) / _ROWS_AT_ONCE) if files else frame.npartitions
            parts = _by_person(frame, Selection.of(headers, spec), max(count, 1)).to_delayed()
            task = dask.delayed(_reduce, pure=False)
            context = dask.delayed((spec, name, headers), traverse=False)
            with stage("Counting the partitions", len(parts)) as bar:
                futures = client.compute([task(part, context) for part in parts])
                try:
                    return added_up(_results(client, futures, bar), name, spec)
                finally:
                    with suppress(Exception):  # a scheduler that is gone must not hide why
                        client.cancel(futures)
        except (CancelledError, closed, CommClosedError):
            raise MachineError(
                f"The Dask scheduler stopped answering while {name} was read. Start it again, or "
                "leave it out to use this machine."
            ) from None
        except KilledWorker:
            raise MachineError(
                f"Workers kept dying while reducing {name}, most likely for want of memory. Give "
                "each one more, or use smaller partitions."
            ) from None
        except (pa.ArrowException, OSError, KeyError) as error:
            cause = str(error).split("Original Message:")[-1].strip().partition("\n")[0].rstrip(".")
            raise InputError(
                f"Cannot read {name}: {cause}. Every file must be whole, have "
                "the same columns, and be at the same path for each worker."
            ) from None


def _files_of(source: Any) -> dict[Path, dict[str, Any]]:
    """The Parquet files that one source names, each with the columns that its folders give it."""
    if is_folder(source):
        return keys_by_file(source)
    is_path = isinstance(source, str | os.PathLike)
    if is_path and Path(source).suffix.lower() in PARQUET_SUFFIXES:
        return {Path(source).expanduser(): {}}
    raise InputError(
        "Dask takes one Dask DataFrame, or Parquet files and folders of them, and not "
        f"{source if is_path else 'a ' + type(source).__name__}. Give it alone and with no "
        "scheduler, or save it as Parquet."
    )


def _read_folder(keys: dict[Path, dict[str, Any]], name: str) -> Any:
    """The files as one Dask DataFrame, with the column types that they have in common."""
    import dask.dataframe as dd

    files = list(keys)
    schema = common_schema(files, name)
    # Dask would go by the first file's types, and take the names of folders as they are spelled.
    plain = all(
        value.as_py() not in ("", None) and f"{key}={value}" in file.parts
        for file, some in keys.items()
        for key, value in some.items()
    )
    if not (plain and schema.equals(common_schema(files[:1], name))):
        groups = [(file, at, keys[file]) for file in files for at in range(_row_groups(file))]
        return dd.from_map(_read_as, groups, schema=schema, enforce_metadata=False)
    paths = [glob.escape(str(path.resolve())) for path in files]  # Dask takes each for a pattern
    frame = dd.read_parquet(paths, blocksize="32MiB", split_row_groups="adaptive")
    # Dask makes a category of a column that comes from folders named like female=1.
    numeric = {
        name: kind.categories.dtype
        for name, kind in frame.dtypes.items()
        if isinstance(kind, pd.CategoricalDtype) and kind.categories.dtype.kind in "iuf"
    }
    return frame.astype(numeric) if numeric else frame


def _row_groups(file: Path) -> int:
    import pyarrow.parquet

    return pyarrow.parquet.read_metadata(file).num_row_groups


def _read_as(group: tuple[Path, int, dict[str, Any]], schema: pa.Schema) -> pd.DataFrame:
    """One row group with the folder's columns and types, and the keys in its path, as in female=1."""
    import pyarrow.dataset

    file, at, keys = group
    fragment = next(pyarrow.dataset.dataset(file.resolve()).get_fragments()).subset(
        row_group_ids=[at]
    )
    table = fragment.to_table(schema=schema)
    frame = table.to_pandas(ignore_metadata=True, types_mapper=pd.ArrowDtype)
    for key, value in keys.items():
        frame[key] = pd.Series(value.as_py(), frame.index, pd.ArrowDtype(value.type))
    return frame


def _by_person(frame: Any, used: Selection, partitions: int) -> Any:
    """The columns that the model uses, with all of a person's rows in one partition."""
    wanted = folded(used.headers)
    if folded([frame.index.name]) <= wanted - folded(frame.columns):
        frame = frame.reset_index()
    columns = [name for name in frame.columns if folded([name]) <= wanted]
    key = next((c for c in columns if folded([c]) == folded([used.header("id")])), None)
    frame = frame if key is None else frame[columns]
    numbered = frame.map_partitions(_numbered, key, meta=_numbered(frame._meta, key))
    return numbered if key is None else numbered.shuffle(key, npartitions=partitions)


def _numbered(part: pd.DataFrame, key: str | None, partition_info: Any = None) -> pd.DataFrame:
    """Record where each row came from, since a shuffle keeps no order."""
    first = (partition_info["number"] if partition_info else 0) * PART_SIZE + 1
    part = part.reset_index(drop=True).assign(**{_ROW: first + np.arange(len(part))})
    if key is not None and part[key].dtype.kind == "O":
        part[key] = part[key].astype("str").str.strip()  # or " 7" and "7" would land apart
    return part


def _reduce(part: pd.DataFrame, context: tuple[Spec, str, tuple[str, ...]]) -> Any:
    """Reduce one partition, on a worker.

    An `InputError` is returned, since raising it would log a traceback there.
    """
    spec, name, headers = context
    if part.dropna(how="all", subset=part.columns.drop(_ROW)).empty:
        return None
    try:
        rows = part.set_index(_ROW).sort_index(kind="stable")  # quick where long runs are in order
        with shown(False):
            given = partition_sheet(rows, spec, name, headers)
            return reduce_sheet(given, spec, is_partition=True).without_people()
    except InputError as error:
        return error


def _warn_without_workers(client: Any) -> bool:
    """Warn, and say so, if nothing can run. It is no error, since workers may be on their way."""
    if idle := not client.nthreads():
        warn(
            "The Dask scheduler has no workers, so nothing is read until one joins. Start some, or "
            "stop this and leave the scheduler out to use this machine."
        )
    return idle


def _results(client: Any, futures: list[Any], bar: Stage) -> Iterator[Reduction]:
    """The partitions' reductions in a fixed order, so that sums come out the same on every run."""
    from distributed import wait

    warned = False
    for future in futures:
        while not future.done() and not warned:
            try:
                wait(future, timeout=_SECONDS_TO_CONNECT)
            except TimeoutError:
                warned = _warn_without_workers(client)
        result = future.result()
        bar.advance()
        if isinstance(result, InputError):
            raise result
        if result is not None:
            yield result
