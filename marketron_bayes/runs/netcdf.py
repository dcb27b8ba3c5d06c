"""The posterior file: ArviZ's NetCDF layout, stamped with a format and a version. Loading executes nothing."""

import hashlib
import importlib.metadata
import io
import json
import platform
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.config
import h5py
import xarray as xr

from marketron_bayes.errors import InputError
from marketron_bayes.runs.folder import derived_files, is_unfinished
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.recognition import POSTERIOR_FILE

REMEDY = "Restore it from a copy, or compute the run again."
# The file ends with this label and the SHA-256 of all that precedes it. HDF5 ignores bytes after its own, and the
# checksum can be verified without HDF5, which some damage sends into an endless loop.
CHECKSUM_LABEL = b"\nmarketron-bayes sha256 "
JSON_ATTRIBUTES = ("summary", "surface", "vix", "physical run")
CONTINUOUS_GROUPS = (
    "posterior",
    "unconstrained_posterior",
    "model_vols",
    "log_likelihood",
    "posterior_predictive",
)
IMPOSSIBLE_ZEROS = 8  # a continuous quantity never has this many exact zeros in a row, so they show damage


class WrongKind(InputError):
    """The posterior file is whole, but holds another kind of run than is needed."""


def versions() -> dict[str, str]:
    """The software that the draws depend on."""
    packages = ("marketron-bayes", "jax", "jaxlib", "numpyro", "numpy", "scipy", "arviz")
    return {"python": platform.python_version()} | {
        name: importlib.metadata.version(name) for name in packages
    }


def _with_checksum(content: bytes) -> bytes:
    return content + CHECKSUM_LABEL + hashlib.sha256(content).hexdigest().encode()


def write_tree(
    folder: Path, tree: xr.DataTree, *, kind: str, version: int, beside: Mapping[str, str] | None = None
) -> None:
    """Write `tree` as the folder's posterior file, marked as format `kind` at `version`.

    What was computed from any earlier draws is removed first, and the files `beside` are written last.
    """
    tree = tree.copy()
    tree.attrs = {**tree.attrs, "format": kind, "format_version": version, "ends_with_checksum": 1}
    # In memory first, since HDF5 does not survive a full disk. On a Dask worker xarray would ask the cluster
    # for a lock on that buffer, and fail.
    with dask.config.set(scheduler="threads"):
        content = _with_checksum(bytes(tree.to_netcdf(engine="h5netcdf")))
    output = OutputFolder(folder)
    output.write({POSTERIOR_FILE: content, **(beside or {})}, remove=derived_files(output))


def read_tree(folder: Path | OutputFolder, *, kind: str, version: int) -> xr.DataTree:
    """Read what `write_tree` wrote, if it is or holds one of format `kind`, and is no newer than `version`."""
    output = folder if isinstance(folder, OutputFolder) else OutputFolder(folder)
    folder, path = output.path, output.path / POSTERIOR_FILE
    if not path.is_file():
        if is_unfinished(folder):
            raise InputError(f"The run in {folder} is unfinished. Repeat its command with --resume.")
        raise InputError(f"{folder} holds no {POSTERIOR_FILE}. Give the folder of a finished {kind}.")
    content = output.read(POSTERIOR_FILE, REMEDY) if POSTERIOR_FILE in output.checksums else path.read_bytes()
    altered = InputError(f"{path} is damaged: its content is not what was written. {REMEDY}")
    body, has_checksum, _ = content.rpartition(CHECKSUM_LABEL)
    if has_checksum and _with_checksum(body) != content:
        raise altered
    try:
        with h5py.File(io.BytesIO(content)) as file:
            dict(file.attrs)  # if h5netcdf fails on these, it prints a traceback of its own
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as opened:
            tree = opened.load()
    except MemoryError:
        raise
    except Exception as error:  # HDF5 and the libraries above it raise a dozen kinds for a damaged file
        raise InputError(f"{path} is damaged or is not NetCDF. {REMEDY}") from error
    found = tree.attrs.get("format", "file of another program")
    if tree.attrs.get("format_version", 0) > version:
        raise InputError(
            f"{path} has format version {tree.attrs['format_version']}, and this release reads up to "
            f"{version}. Upgrade marketron-bayes."
        )
    # The mark is dropped, since a copy that the user saves through ArviZ has no checksum.
    needs_checksum = tree.attrs.pop("ends_with_checksum", False)
    if not has_checksum and (needs_checksum or _shows_damage(tree)):
        raise altered
    if found != kind and kind not in tree.attrs:
        raise WrongKind(f"{folder} holds a {found}, but a {kind} is needed here.")
    return tree


def _shows_damage(tree: xr.DataTree) -> bool:
    """For files of releases up to 0.2, which have no checksum. Only the usual damage shows: a stretch of zeros."""
    try:
        for name in set(JSON_ATTRIBUTES) & set(tree.attrs):
            json.loads(tree.attrs[name])
    except (ValueError, TypeError):
        return True
    groups = [tree[name] for name in CONTINUOUS_GROUPS if name in tree.children]
    zeros = (array.to_numpy().ravel() == 0 for group in groups for array in group.data_vars.values())
    return any(not zero.all() and b"\x01" * IMPOSSIBLE_ZEROS in zero.tobytes() for zero in zeros)


def as_idata(tree: xr.DataTree) -> Any:
    """The installed ArviZ's own container: `InferenceData` before ArviZ 1, and a `DataTree` since."""
    if not importlib.metadata.version("arviz").startswith("0."):
        return tree
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ 0.23 announces its successor on import
        import arviz

        groups: dict[str, Any] = {name: node.to_dataset() for name, node in tree.children.items()}
        return arviz.InferenceData(attrs=dict(tree.attrs), **groups)
