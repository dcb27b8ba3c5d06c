"""A finished calibration, in memory and as a folder. docs/runs.md describes the format."""

import dataclasses
import functools
import json
import tomllib
from pathlib import Path
from typing import Any

import xarray as xr

from marketron_bayes.dynamics.params import NAMES, Params
from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import COLUMNS, Surface
from marketron_bayes.posterior import netcdf
from marketron_bayes.posterior.spec import Spec, load_spec
from marketron_bayes.storage import plain, read_versioned, to_json, write_text, write_versioned

KIND, RUN_VERSION = "calibration", 1
ANALYSES = "analyses"


@dataclasses.dataclass(eq=False, repr=False)
class Run:
    """The posterior of one surface under one spec. `calibrate` and `load_run` make it.

    Attributes:
        summary: What `summary.json` holds: diagnostics, fit, warnings, and each mode's parameters.
        analyses: The results of `identify`, `wedge` and the like, by name. Saving keeps them.
    """

    _tree: xr.DataTree
    summary: dict[str, Any]
    analyses: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"<Run of {self.summary['quotes']} quotes, RMSE {self.summary['rmse_vol_points']:.2f} vol points>"
        )

    @functools.cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` before ArviZ 1, and a `DataTree` since."""
        return netcdf.as_idata(self._tree)

    @functools.cached_property
    def spec(self) -> Spec:
        return load_spec(tomllib.loads(self._tree.attrs["spec"]))

    @functools.cached_property
    def surface(self) -> Surface:
        quotes = self._tree["constant_data"].to_dataset().to_dataframe()[list(COLUMNS)].reset_index(drop=True)
        facts = json.loads(self._tree.attrs["surface"])
        return Surface(quotes=quotes, **facts | {"warnings": tuple(facts["warnings"])})

    def params(self) -> Params:
        """All draws as one `Params` whose fields are vectors, ready for `jax.vmap`."""
        from marketron_bayes.posterior.draws import draws_of

        values = draws_of(self).flat()
        return Params(**{name: values[name] for name in NAMES})

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `posterior.nc`, `summary.json`, the analyses and `report.html` into `folder`."""
        folder = Path(folder)
        netcdf.claim_folder(folder, overwrite=overwrite)
        save_draws(self, folder)
        save_results(self, folder)


def tree_of(run: Run) -> xr.DataTree:
    return run._tree


def keep(run: Run, name: str, result: dict[str, Any]) -> dict[str, Any]:
    """Join an analysis to its run, in the plain types in which it is stored."""
    run.analyses[name] = plain(result)
    return run.analyses[name]


def save_draws(run: Run, folder: Path) -> None:
    """Write the posterior file, and remove what an earlier run in this folder concluded."""
    tree = tree_of(run).copy()
    tree.attrs = {**tree.attrs, "summary": to_json(run.summary)}
    netcdf.write_tree(folder, tree, kind=KIND, version=RUN_VERSION)
    for stale in [*(folder / ANALYSES).glob("*.json"), folder / "report.html"]:
        stale.unlink(missing_ok=True)
    write_text(folder / "summary.json", to_json(run.summary))


def save_results(run: Run, folder: Path) -> None:
    """Write everything that derives from the draws."""
    from marketron_bayes.report.calibration import (
        report_html,  # against the flow of data: a run folder holds its report
    )

    write_text(folder / "summary.json", to_json(run.summary))
    for name, result in run.analyses.items():
        write_versioned(folder / ANALYSES / f"{name}.json", result, RUN_VERSION)
    write_text(folder / "report.html", report_html(run))


def run_folder(path: Path) -> Path:
    """People name a run by its folder, or by its posterior file."""
    return path.parent if path.name == netcdf.POSTERIOR_FILE else path


def load_run(folder: str | Path) -> Run:
    """The run in `folder`. `posterior.nc` alone is enough; analyses are read where they exist."""
    folder = run_folder(Path(folder))
    if not (folder / netcdf.POSTERIOR_FILE).exists() and (folder / "checkpoint").is_dir():
        raise InputError(f"The run in {folder} is unfinished. Repeat its calibrate command with --resume.")
    tree = netcdf.read_tree(folder, kind=KIND, version=RUN_VERSION)
    summary = folder / "summary.json"
    return Run(
        tree,
        _read_json(summary) if summary.exists() else json.loads(tree.attrs["summary"]),
        {
            path.stem: {key: value for key, value in _read_json(path).items() if key != "format_version"}
            for path in sorted((folder / ANALYSES).glob("*.json"))
        },
    )


def _read_json(path: Path) -> dict[str, Any]:
    return read_versioned(path, RUN_VERSION, "Delete it: it can be computed again from posterior.nc.")
