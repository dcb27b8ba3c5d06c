"""Estimating the physical measure from closes, and the result in memory and on disk."""

import dataclasses
import datetime
import json
import numbers
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from marketron_bayes.errors import InputError
from marketron_bayes.posterior.netcdf import as_idata, claim_folder, read_tree, versions, write_tree
from marketron_bayes.posterior.physical.checks import replay
from marketron_bayes.posterior.physical.model import ESTIMATED, values_at
from marketron_bayes.posterior.physical.nuts import sample_scores
from marketron_bayes.posterior.physical.start import find_start
from marketron_bayes.posterior.physical.summary import summarize
from marketron_bayes.posterior.physical.window import LONGEST_GAP, as_history, closes_until, last_years
from marketron_bayes.runtime import cache_compiled_code, require_float64
from marketron_bayes.storage import to_json, write_text

KIND, FORMAT_VERSION = "physical run", 1
REPORT_FILE = "report.html"
CHAINS = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PhysicalRun:
    """The posterior under the physical measure, from `estimate_physical` or `load_physical_run`."""

    _tree: xr.DataTree

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Joint draws of shape (chain, draw), named as in `Params`."""
        return {name: self._tree["posterior"][name].to_numpy() for name in ESTIMATED}

    @property
    def filtered(self) -> xr.Dataset:
        """By date: `log_return`, `residual`, and the forecast `memory` (y - ybar) and `volatility`."""
        return self._tree["filtered"].to_dataset()

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return json.loads(self._tree.attrs["summary"])

    @property
    def until(self) -> str:
        """The date of the last close, from which x is measured."""
        return self.summary["until"]

    @property
    def idata(self) -> Any:
        """The run as the installed ArviZ's own container."""
        return as_idata(self._tree)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write posterior.nc, which holds everything, then summary.json and report.html."""
        from marketron_bayes.report.physical import (
            physical_report,  # against the flow of data, as in Run.save
        )

        folder = Path(folder)
        claim_folder(folder, overwrite=overwrite)
        write_tree(folder, self._tree, kind=KIND, version=FORMAT_VERSION)
        write_text(folder / "summary.json", to_json(self.summary))
        write_text(folder / REPORT_FILE, physical_report(self))

    def __repr__(self) -> str:
        return f"<PhysicalRun: {self.summary['returns']} returns until {self.until}>"


def load_physical_run(folder: str | Path) -> PhysicalRun:
    """Read a saved physical run."""
    return PhysicalRun(read_tree(Path(folder), kind=KIND, version=FORMAT_VERSION))


def _check_sampler(draws: int, target_accept: float, seed: int) -> None:
    for name, value, least in (("draws", draws, 20), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, but is {target_accept}.")


def estimate_physical(
    closes: str | Path | pd.Series | pd.DataFrame,
    *,
    until: str | datetime.date,
    years: float = 5.0,
    carry: float = 0.0,
    draws: int = 800,
    target_accept: float = 0.8,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> PhysicalRun:
    """The posterior of the reduced model from the daily closes of the `years` years to `until`.

    `closes` is a file, a table or a series indexed by date. `carry` is the window's mean interest rate less
    its dividend yield. Four NUTS chains give `draws` draws each; `progress` receives lines of text.
    """
    began, say = time.perf_counter(), progress or (lambda line: None)
    require_float64()
    cache_compiled_code()
    _check_sampler(draws, target_accept, seed)
    window = last_years(closes_until(closes, until), years)
    history, rng = as_history(window, carry), np.random.default_rng(seed)
    first, last = (f"{date:%Y-%m-%d}" for date in window.index[[0, -1]])

    say(f"Finding the mode for {len(window) - 1} returns, {first} to {last}")
    start = find_start(history, rng)
    scores, statistics = sample_scores(
        history, start, rng, chains=CHAINS, draws=draws, target_accept=target_accept, progress=say
    )
    say("Checking the filter and the residuals")
    filtered, filter_error = replay(scores, history, start.grid, window.index)
    summary: dict[str, Any] = {"start": first, "until": last, "returns": len(window) - 1}
    summary |= {"carry": carry, "seed": int(seed)}
    summary |= summarize(scores, statistics["diverging"], filtered, filter_error)
    if (span := (window.index[-1] - window.index[0]).days) < years * 365.25 - LONGEST_GAP:
        summary["warnings"].append(f"The closes cover {span / 365.25:.1f} of the {years:g} years asked for.")
    summary |= {"seconds": time.perf_counter() - began, "versions": versions()}

    def by_draw(arrays: dict[str, Any]) -> xr.Dataset:
        variables = {name: (("chain", "draw"), np.asarray(array)) for name, array in arrays.items()}
        return xr.Dataset(variables, coords={"chain": np.arange(CHAINS), "draw": np.arange(draws)})

    groups = {
        "posterior": by_draw(values_at(scores)),
        "sample_stats": by_draw(statistics),
        "filtered": filtered,
    }
    return PhysicalRun(
        xr.DataTree.from_dict({"/": xr.Dataset(attrs={"summary": to_json(summary)}), **groups})
    )
