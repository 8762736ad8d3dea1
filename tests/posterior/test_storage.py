import errno
import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_mlfi as mlfi


@pytest.fixture
def saved(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole(small_fit, saved):
    loaded = mlfi.load(saved)
    xr.testing.assert_identical(loaded.idata, small_fit.idata)
    assert loaded.model == small_fit.model
    assert loaded.diagnose() == small_fit.diagnose()
    loaded.save(saved)
    pd.testing.assert_frame_equal(mlfi.load(saved).summary(), small_fit.summary())


def test_the_file_says_how_it_was_made(saved):
    with h5py.File(saved) as file:
        assert file.attrs["bayes_mlfi_format"] == 3
        assert json.loads(file.attrs["seed"]) == 0
        assert "pymc" in json.loads(file.attrs["versions"])
        assert len(json.loads(file.attrs["data_hash"])) == 64
        record = json.loads(file.attrs["record"])
    assert record["route"]["method"] == "nuts"
    assert set(record["facts"]) == {
        "synthetic",
        "weighted",
        "doubted",
        "adjusted",
        "prior",
        "imputations",
        "unchecked",
    }
    assert set(record["scales"]) == {"centre", "transform", "shares"}


def test_histories_are_kept_only_as_totals(panel_data):
    income = np.random.default_rng(0).normal(size=panel_data["id"].max() + 1)[panel_data["id"]]
    model = mlfi.model("sherris-wei-3", variant="static", formula="age + female + income")
    fit = model.fit(panel_data.assign(income=income), draws=100, tune=100, progress=False)
    kept = fit.idata["constant_data"].to_dataset().to_dataframe()
    assert set(kept) == {"transition", "age", "period", "female", "exposure", "expected"}
    assert not kept.duplicated(["transition", "age", "period", "female"]).any()
    assert set(fit.simulate(50)) >= {"female", "income"}


def test_a_full_disk_leaves_the_old_file_whole(small_fit, saved, monkeypatch):
    before = saved.read_bytes()

    def fill_up(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(mlfi.InputError, match=r"No space left.*unchanged"):
        small_fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("kept", [0, 4, 2000, 100_000])
def test_a_file_cut_short_says_so(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(mlfi.InputError, match="damaged"):
        mlfi.load(saved)


def test_one_changed_byte_among_the_draws_is_noticed(saved):
    with h5py.File(saved) as file:
        place = file["posterior/intercept"].id.get_chunk_info(0).byte_offset + 50
    content = bytearray(saved.read_bytes())
    content[place] ^= 1
    saved.write_bytes(content)
    with pytest.raises(mlfi.InputError, match="damaged"):
        mlfi.load(saved)


def test_a_newer_file_asks_for_an_upgrade(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["bayes_mlfi_format"] = 99
    with pytest.raises(mlfi.InputError, match=r"newer bayes-mlfi.*Upgrade"):
        mlfi.load(saved)


def test_other_files_are_not_taken_for_fits(tmp_path):
    (tmp_path / "data.csv").write_text("id,time\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("data.csv", "other.nc"):
        with pytest.raises(mlfi.InputError, match="not a saved fit"):
            mlfi.load(tmp_path / name)
