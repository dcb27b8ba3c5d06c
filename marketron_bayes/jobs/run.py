"""The public runs: what is stored, with the means to save it beside its report."""

import contextlib
import functools
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import pandas as pd

from marketron_bayes.dynamics.params import DEFAULTS, Params, among
from marketron_bayes.errors import InputError
from marketron_bayes.report.pages import notebook_html, parameter_frame, report_html
from marketron_bayes.runs.draws import Draws, draws_of, view
from marketron_bayes.runs.folder import claim_folder, run_folder
from marketron_bayes.runs.labels import labelled
from marketron_bayes.runs.netcdf import POSTERIOR_FILE, as_idata
from marketron_bayes.runs.stored import Calibration, PhysicalEstimate, Stored, save_draws, save_findings
from marketron_bayes.storage import write_text


class _Saved(Stored):
    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `posterior.nc`, `summary.json`, any analyses and `report.html` into `folder`."""
        claim_folder(Path(folder), overwrite=overwrite)
        save_draws(self, Path(folder))
        save_results(self, Path(folder))

    def to_frame(self) -> pd.DataFrame:
        """One row for each parameter of each mode: its median, 90% interval, contraction and label."""
        return parameter_frame(self)

    def _repr_html_(self) -> str:
        return notebook_html(self)


class Run(Calibration, _Saved):
    """The posterior of one surface under one spec. `calibrate` and `load_run` make it.

    Attributes:
        summary: What `summary.json` holds: diagnostics, fit, warnings, and each mode's parameters.
        analyses: The results of `identify`, `wedge` and the like, by name. Saving keeps them.
    """

    def __repr__(self) -> str:
        return (
            f"<Run of {self.summary['quotes']} quotes, RMSE {self.summary['rmse_vol_points']:.2f} vol points>"
        )

    @functools.cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, in which each quote has the coordinates `expiry`, `strike` and `maturity`."""
        return as_idata(labelled(self._tree))

    @functools.cached_property
    def physical(self) -> "PhysicalRun | None":
        """What the closes alone say, if the calibration was given closes or a physical run."""
        return PhysicalRun._within(self._tree)

    def params(self) -> Params:
        """All draws as one `Params` whose fields are vectors, ready for `jax.vmap`."""
        drawn = among(draws_of(self).flat())
        return Params(**{name: np.full(len(drawn["mu"]), value) for name, value in DEFAULTS.items()} | drawn)

    def to_idata(
        self, *, mode: int | None = None, likelihood: Literal["pointwise", "joint"] = "pointwise"
    ) -> Any:
        """The draws for those of ArviZ's functions that `idata` would mislead.

        Args:
            mode: One mode alone, counted from 1 by weight. R-hat and ESS mean nothing over a mixture of modes.
            likelihood: `pointwise` holds each quote's density given the others, for `loo`. Those do not sum to
                the likelihood, so `psense` needs `joint`.
        """
        count = len(self.summary["modes"])
        if mode not in (None, *range(1, count + 1)) or likelihood not in ("pointwise", "joint"):
            raise InputError(
                f'mode must be None or from 1 to {count}, and likelihood "pointwise" or "joint".'
            )
        return as_idata(labelled(view(Draws(self, mode and mode - 1), joint=likelihood == "joint")))


class PhysicalRun(PhysicalEstimate, _Saved):
    """The posterior under the physical measure, from `estimate_physical` or `load_physical_run`."""

    def __repr__(self) -> str:
        return f"<PhysicalRun: {self.summary['returns']} returns until {self.until}>"


def save_results(run: Stored, folder: Path) -> None:
    """Write everything that derives from the draws."""
    save_findings(run, folder)
    write_text(folder / "report.html", report_html(run))


def load_run(folder: str | Path) -> Run:
    """The run in `folder`. `posterior.nc` alone is enough; analyses are read where they exist."""
    return Run._load(folder)


def load_physical_run(folder: str | Path) -> PhysicalRun:
    """Read a saved physical run, or the one that a calibration with closes holds."""
    return PhysicalRun._load(folder)


def load_any_run(folder: Path) -> Stored:
    """A run of whichever kind `folder` holds. What is wrong with an unreadable one, `load_run` says."""
    physical = False
    with contextlib.suppress(OSError), h5py.File(run_folder(folder) / POSTERIOR_FILE) as file:
        physical = file.attrs.get("format") == PhysicalRun._kind
    return load_physical_run(folder) if physical else load_run(folder)
