"""Finished runs of both kinds, in memory and in their folders. docs/runs.md describes the format."""

import dataclasses
import functools
import json
import tomllib
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from marketron_bayes.market.surface import COLUMNS, Surface
from marketron_bayes.model.history.returns import ESTIMATED
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.runs import netcdf
from marketron_bayes.runs.folder import run_folder
from marketron_bayes.runs.results import Result
from marketron_bayes.storage import plain, read_versioned, to_json, write_text, write_versioned

RUN_VERSION = 1
ANALYSES = "analyses"


@dataclasses.dataclass(eq=False, repr=False)
class Stored:
    """Draws in ArviZ's groups, what `summary.json` holds, and the results of analyses by name."""

    _tree: xr.DataTree
    summary: dict[str, Any]
    analyses: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    _kind: ClassVar[str]

    @functools.cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` before ArviZ 1, and a `DataTree` since."""
        return netcdf.as_idata(self._tree)

    @classmethod
    def _load(cls, folder: str | Path) -> Self:
        folder = run_folder(Path(folder))
        tree, summary = netcdf.read_tree(folder, kind=cls._kind, version=RUN_VERSION), folder / "summary.json"
        paths = sorted((folder / ANALYSES).glob("*.json"))
        analyses: dict[str, dict[str, Any]] = {path.stem: Result(_read_json(path)) for path in paths}
        for result in analyses.values():
            del result["format_version"]
        # A calibration's summary grows with its analyses, after the posterior file is written.
        later = summary.exists() and issubclass(cls, Calibration)
        return cls(tree, _read_json(summary) if later else json.loads(tree.attrs["summary"]), analyses)


class Calibration(Stored):
    """The posterior of one surface under one spec."""

    _kind = "calibration"

    @functools.cached_property
    def spec(self) -> Spec:
        return load_spec(tomllib.loads(self._tree.attrs["spec"]))

    @functools.cached_property
    def surface(self) -> Surface:
        quotes = self._tree["constant_data"].to_dataset().to_dataframe()[list(COLUMNS)].reset_index(drop=True)
        facts = json.loads(self._tree.attrs["surface"])
        return Surface(quotes=quotes, **facts | {"warnings": tuple(facts["warnings"])})


class PhysicalEstimate(Stored):
    """The posterior under the physical measure, given daily closes."""

    _kind = "physical run"

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Joint draws of shape (chain, draw), named as in `Params`."""
        return {name: self._tree["posterior"][name].to_numpy() for name in ESTIMATED}

    @property
    def filtered(self) -> xr.Dataset:
        """By date: `log_return`, `residual`, and the forecast `memory` (y - ybar) and `volatility`."""
        return self._tree["filtered"].to_dataset()

    @property
    def until(self) -> str:
        """The date of the last close, from which x is measured."""
        return self.summary["until"]


def tree_of(run: Stored) -> xr.DataTree:
    return run._tree


def keep(run: Stored, name: str, result: dict[str, Any]) -> dict[str, Any]:
    """Join an analysis to its run, in the plain types in which it is stored."""
    run.analyses[name] = Result(plain(result))
    return run.analyses[name]


def save_draws(run: Stored, folder: Path) -> None:
    """Write the posterior file, and remove what an earlier run in this folder concluded."""
    tree = tree_of(run).copy()
    tree.attrs = {**tree.attrs, "summary": to_json(run.summary)}
    netcdf.write_tree(folder, tree, kind=run._kind, version=RUN_VERSION)
    for stale in [*(folder / ANALYSES).glob("*.json"), folder / "report.html"]:
        stale.unlink(missing_ok=True)
    save_findings(run, folder)


def save_findings(run: Stored, folder: Path) -> None:
    write_text(folder / "summary.json", to_json(run.summary))
    for name, result in run.analyses.items():
        write_versioned(folder / ANALYSES / f"{name}.json", result, RUN_VERSION)


def _read_json(path: Path) -> dict[str, Any]:
    return read_versioned(path, RUN_VERSION, "Delete it: it can be computed again from posterior.nc.")
