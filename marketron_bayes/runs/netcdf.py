"""The posterior file: ArviZ's NetCDF layout, stamped with a format and a version. Loading executes nothing."""

import importlib.metadata
import platform
import warnings
from pathlib import Path
from typing import Any

import dask.config
import xarray as xr

from marketron_bayes.errors import InputError
from marketron_bayes.storage import atomic

POSTERIOR_FILE = "posterior.nc"


def versions() -> dict[str, str]:
    """The software that the draws depend on."""
    packages = ("marketron-bayes", "jax", "jaxlib", "numpyro", "numpy", "scipy", "arviz")
    return {"python": platform.python_version()} | {
        name: importlib.metadata.version(name) for name in packages
    }


def write_tree(folder: Path, tree: xr.DataTree, *, kind: str, version: int) -> None:
    """Write `tree` as the folder's posterior file, marked as format `kind` at `version`."""
    tree = tree.copy()
    tree.attrs = {**tree.attrs, "format": kind, "format_version": version}
    # In memory first, since HDF5 does not survive a full disk. On a Dask worker xarray would ask the cluster
    # for a lock on that buffer, and fail.
    with dask.config.set(scheduler="threads"):
        content = tree.to_netcdf(engine="h5netcdf")
    with atomic(folder / POSTERIOR_FILE) as scratch:
        scratch.write_bytes(content)


def read_tree(folder: Path, *, kind: str, version: int) -> xr.DataTree:
    """Read what `write_tree` wrote, if it is or holds one of format `kind`, and is no newer than `version`."""
    path = folder / POSTERIOR_FILE
    if not path.is_file():
        if any(folder.glob("checkpoint*/")):
            raise InputError(f"The run in {folder} is unfinished. Repeat its command with --resume.")
        raise InputError(f"{folder} holds no {POSTERIOR_FILE}. Give the --out folder of a finished {kind}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged or is not NetCDF. Restore it, or compute it again.") from error
    found = tree.attrs.get("format", "file of another program")
    if found != kind and kind not in tree.attrs:
        raise InputError(f"{folder} holds a {found}, but a {kind} is needed here.")
    if tree.attrs["format_version"] > version:
        raise InputError(
            f"{path} has format version {tree.attrs['format_version']}, and this release reads up to "
            f"{version}. Upgrade marketron-bayes."
        )
    return tree


def as_idata(tree: xr.DataTree) -> Any:
    """The installed ArviZ's own container: `InferenceData` before ArviZ 1, and a `DataTree` since."""
    if not importlib.metadata.version("arviz").startswith("0."):
        return tree
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ 0.23 announces its successor on import
        import arviz

        groups: dict[str, Any] = {name: node.to_dataset() for name, node in tree.children.items()}
        return arviz.InferenceData(attrs=dict(tree.attrs), **groups)
