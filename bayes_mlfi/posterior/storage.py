"""A fit as one netCDF file."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_mlfi.errors import InputError
from bayes_mlfi.outputs import PathLike, replacing
from bayes_mlfi.posterior.draws import FORMAT, Posterior

_HDF5 = b"\x89HDF\r\n\x1a\n"


def save(posterior: Posterior, path: PathLike) -> None:
    """Write the file whole, or leave what was there."""
    idata = posterior.idata.copy()
    idata["posterior"] = posterior.reported
    # Checksums turn damage to the draws into an error, where it would be a wrong premium.
    encoding = {
        node.path: {
            name: {"fletcher32": True, "zlib": True, "complevel": 1}
            for name, values in node.data_vars.items()
            if values.ndim and values.size and values.dtype.kind in "biuf"
        }
        for node in idata.subtree
    }
    # Built in memory, because HDF5 does not recover from a disk that fills under it.
    # Copied at once, because Python before 3.12.2 can crash collecting a view of a BytesIO.
    content = bytes(idata.to_netcdf(engine="h5netcdf", encoding=encoding))
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def is_saved_fit(path: PathLike) -> bool:
    """Whether a file starts as a saved fit does."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return file.read(len(_HDF5)) == _HDF5
    except OSError:
        return False


def load(
    path: PathLike, opened: Callable[[dict[str, Any], int, xr.DataTree], Posterior]
) -> Posterior:
    """Read a saved fit into memory. Nothing in the file is run.

    `opened` makes the posterior from the model's keys, the file's format and its groups.
    """
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    not_a_fit = InputError(f"{path} is not a saved fit. Make one with `fit`.")
    damaged = InputError(f"{path} is damaged or cut short. Restore it from a copy, or fit again.")
    if not content.startswith(_HDF5):
        raise damaged if _HDF5.startswith(content) else not_a_fit
    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            idata = tree.load()
    except Exception:  # HDF5 reports damage in many ways, according to where it lies
        raise damaged from None
    idata.set_close(None)
    if "bayes_mlfi_format" not in idata.attrs:
        raise not_a_fit
    try:
        if (found := int(idata.attrs["bayes_mlfi_format"])) > FORMAT:
            raise InputError(
                f"{path} was saved by a newer bayes-mlfi, in format {found}; this one reads up to "
                f"format {FORMAT}. Upgrade to open it."
            )
        posterior = opened(json.loads(idata.attrs["model"]), found, idata)
        _ = posterior.caveats, posterior.size  # any missing part shows now, not in mid-projection
    except InputError:
        raise
    except (KeyError, ValueError, TypeError):
        raise damaged from None
    return posterior
