import contextlib
import logging
import os
import socket
import sys

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.errors import InputError, MachineError, ModelWarning
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data import partitions
from bayes_mlfi.multistate.data.dataset import read_dataset

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

MODEL = {
    "states": ["Well", "Ill", "Dead"],
    "transitions": ["Well -> Ill", "Well -> Dead", "Ill -> Well", "Ill -> Dead"],
    "formula": "age + town",
    "likelihood": "midpoint",
    "survey": {"adjust": False},  # Dask keeps no people, so only memory could adjust
    "time": {"origin": 2000, "step": 2},
}
SPEC = build_spec(MODEL)


def cluster(**options):
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        **options,
    )


@pytest.fixture(scope="module")
def address():
    with cluster(processes=False) as running:
        yield running.scheduler_address


@pytest.fixture
def client(address):
    with partitions.connected(address) as connection:
        yield connection


@pytest.fixture
def visits():
    """Synthetic visits in order of time, so that each person's rows lie in several partitions."""
    random = np.random.default_rng(6)
    person, visit = np.divmod(np.arange(1200), 4)
    time = 2000 + 2 * visit + random.random(1200)
    state = random.choice(["Well", "Ill"], 1200)
    table = pd.DataFrame(
        {
            "id": person,
            "time": time,
            "age": time - 1930 - person % 20,
            "state": np.where((visit == 3) & (person % 3 == 0), "Dead", state),
            "town": np.where(person == 5, "Aarau", random.choice(["Bern", "Chur"], 1200)),
            "weight": random.integers(0, 5, 1200) * (1 + person),
        }
    )
    return table.sort_values("time", ignore_index=True)


def assert_same(source, table, spec=SPEC):
    found, expected = read_dataset(spec, [source]), read_dataset(spec, [table])
    pd.testing.assert_frame_equal(found.cells, expected.cells, rtol=1e-12)
    assert (found.gap, found.inflation) == pytest.approx((expected.gap, expected.inflation))
    assert found.summary.facts | {"Source": ""} == expected.summary.facts | {"Source": ""}
    assert set(found.summary.to_record()["notes"]) == set(expected.summary.to_record()["notes"])


def test_counts_equal_those_in_memory_when_people_span_partitions(client, visits):
    assert_same(dd.from_pandas(visits, npartitions=5), visits)


def test_text_ids_in_the_index_and_ordered_categories_come_through(client, visits):
    table = visits.assign(
        id=np.where(visits["time"] < 2003, " P", "P") + visits["id"].astype(str),
        town=pd.Categorical(visits["town"], ["Chur", "Aarau", "Bern"]),
    ).set_index("id")
    assert_same(dd.from_pandas(table, npartitions=3, sort=False), table)


def test_partitions_may_be_empty_or_hold_only_people_seen_once(client, visits):
    few = visits[(visits["id"] < 2) | ((visits["id"] < 8) & (visits["time"] < 2002))]
    assert_same(dd.from_pandas(few, npartitions=7), few)


def test_spells_and_counts_are_reduced_too(client, visits):
    after = visits.groupby("id").shift(-1)
    spells = visits.rename(columns={"time": "start", "state": "from"})
    spells = spells.assign(stop=after["time"], to=after["state"]).dropna()
    assert_same(dd.from_pandas(spells, npartitions=3), spells)
    counts = spells.query("`from` != to").assign(year=spells["start"], events=1, exposure=2.0)
    counts = counts[["from", "to", "age", "year", "town", "events", "exposure"]]
    assert_same(dd.from_pandas(counts, npartitions=3), counts)


def test_files_go_to_the_scheduler_that_is_named(address, visits, tmp_path):
    files = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    visits[:500].to_parquet(files[0])
    visits[500:].to_parquet(files[1])
    with (
        distributed.Client(address, set_as_default=False) as watcher,
        distributed.get_task_stream(watcher) as tasks,
    ):
        found = read_dataset(SPEC, files, scheduler=address)
    assert any("reduce" in str(task["key"]) for task in tasks.data)
    pd.testing.assert_frame_equal(found.cells, read_dataset(SPEC, [visits]).cells, rtol=1e-12)


def test_a_folder_needs_no_cluster_to_be_set_up(visits, tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS_AT_ONCE", 400)
    visits["female"] = visits["id"] % 2
    visits.to_parquet(tmp_path, partition_cols=["town", "female"], index=False)
    (tmp_path / "_SUCCESS").touch()
    assert_same(tmp_path, visits, build_spec(MODEL | {"formula": "age + town + female"}))


def test_under_panel_a_folder_is_read_whole(visits, tmp_path):
    visits.to_parquet(tmp_path, partition_cols=["town"], index=False)
    assert_same(tmp_path, visits, build_spec(MODEL | {"likelihood": "panel"}))


def test_a_bad_row_is_named_where_it_came_from(client, visits):
    visits.loc[602, "state"] = "Gone"
    place = rf"row 3 of partition 2 \(person {visits['id'][602]}\).*'Gone'"
    with pytest.raises(InputError, match=place):
        read_dataset(SPEC, [dd.from_pandas(visits, npartitions=4)])


def test_a_damaged_file_in_a_folder_is_an_input_error(client, visits, tmp_path):
    visits.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "b.parquet").write_bytes(b"PAR1 cut short")
    with pytest.raises(InputError, match=r"b\.parquet"):
        read_dataset(SPEC, [tmp_path])


def test_without_dask_the_error_names_the_package_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r'pip install "dask\[dataframe,distributed\]"'):
        partitions.connected().__enter__()


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(partitions, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Cannot reach.*{address}"):
            partitions.connected(address).__enter__()


def test_losing_a_worker_that_holds_shuffled_rows_changes_no_count(visits, tmp_path):
    marker = tmp_path / "lost"

    class DieOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and str(key).startswith("_reduce"):
                with contextlib.suppress(FileExistsError):
                    marker.touch(exist_ok=False)
                    os._exit(1)

    with cluster(processes=True) as running, distributed.Client(running) as client:
        client.register_plugin(DieOnce())
        assert_same(dd.from_pandas(visits, npartitions=6), visits)
    assert marker.exists()


def saved_by_town(visits, folder, names):
    for (_, rows), name in zip(
        visits.groupby(visits["id"].factorize()[0] % len(names)), names, strict=True
    ):
        (folder / f"town={name}").mkdir()
        rows.drop(columns="town").to_parquet(folder / f"town={name}" / "part.parquet", index=False)


def test_a_folders_escaped_name_is_the_level_that_it_stands_for(client, visits, tmp_path):
    saved_by_town(visits, tmp_path, ["New%20York", "Leeds"])
    assert set(read_dataset(SPEC, [tmp_path]).cells["town"]) == {"New York", "Leeds"}


@pytest.mark.parametrize("blank", ["", "__HIVE_DEFAULT_PARTITION__"])
def test_a_folder_with_a_blank_name_gives_no_level(client, visits, tmp_path, blank):
    saved_by_town(visits, tmp_path, [blank, "Leeds"])
    with pytest.raises(InputError, match="'town' has no value"):
        read_dataset(SPEC, [tmp_path])


@pytest.mark.filterwarnings("error:The Dask scheduler has no workers")
def test_a_scheduler_with_no_workers_is_named(visits):
    with cluster(processes=False) as running:
        running.scale(0)
        running.sync(running._correct_state)
        with pytest.raises(ModelWarning, match="no workers"):
            read_dataset(SPEC, [dd.from_pandas(visits, 2)], running.scheduler_address)


def test_a_scheduler_that_stops_is_named(visits, monkeypatch):
    with cluster(processes=False) as running:

        def stopped(*arguments, results=partitions._results):
            running.close()
            return results(*arguments)

        monkeypatch.setattr(partitions, "_results", stopped)
        with pytest.raises(MachineError, match="scheduler stopped answering"):
            read_dataset(SPEC, [dd.from_pandas(visits, 2)], running.scheduler_address)
