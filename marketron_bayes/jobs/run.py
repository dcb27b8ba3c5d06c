"""The public runs: what is stored, with the means to save it beside its report."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from marketron_bayes.analysis.checks.result import CheckResult, ScoreResult
from marketron_bayes.analysis.closes.result import AgreementResult
from marketron_bayes.analysis.equilibrium.result import EquilibriumResult
from marketron_bayes.analysis.identifiability.result import IdentifyResult
from marketron_bayes.analysis.prediction.result import PredictResult
from marketron_bayes.analysis.vix.result import VixEffectResult
from marketron_bayes.analysis.wedge.result import WedgeResult
from marketron_bayes.dynamics.params import DEFAULTS, Params, among
from marketron_bayes.errors import InputError
from marketron_bayes.report import registry
from marketron_bayes.report.pages import notebook_html, parameter_frame, report_html
from marketron_bayes.runs.draws import Draws, draws_of, view
from marketron_bayes.runs.folder import SHORT_WRITE_SECONDS, claim_afresh, locked, run_folder
from marketron_bayes.runs.labels import labelled
from marketron_bayes.runs.netcdf import WrongKind, as_idata
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.recognition import ANALYSES, REPORT_FILE
from marketron_bayes.runs.results import Result
from marketron_bayes.runs.stored import (
    RECOMPUTABLE,
    Calibration,
    PhysicalEstimate,
    Stored,
    findings,
    save_draws,
    tree_of,
)

MALFORMED = (LookupError, TypeError, AttributeError, ValueError)  # An incomplete result causes one of these.


if TYPE_CHECKING:

    class _Analyses(dict[str, Any]):
        """Tells editors and type checkers the class of each result in `run.analyses`."""

        @overload
        def __getitem__(self, key: Literal["agreement"]) -> AgreementResult: ...
        @overload
        def __getitem__(self, key: Literal["checks"]) -> CheckResult: ...
        @overload
        def __getitem__(self, key: Literal["equilibrium"]) -> EquilibriumResult: ...
        @overload
        def __getitem__(self, key: Literal["identify"]) -> IdentifyResult: ...
        @overload
        def __getitem__(self, key: Literal["predict"]) -> PredictResult: ...
        @overload
        def __getitem__(self, key: Literal["score"]) -> ScoreResult: ...
        @overload
        def __getitem__(self, key: Literal["vix_effect"]) -> VixEffectResult: ...
        @overload
        def __getitem__(self, key: Literal["wedge"]) -> WedgeResult: ...
        @overload
        def __getitem__(self, key: str) -> Result: ...
        def __getitem__(self, key: str) -> Any: ...


class _Saved(Stored):
    if TYPE_CHECKING:

        @property
        def analyses(self) -> _Analyses: ...
        @analyses.setter
        def analyses(self, results: dict[str, Any]) -> None: ...

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write `posterior.nc`, `summary.json`, any analyses and `report.html` into `folder`.

        `overwrite` replaces a run that is there. A file that the package did not write is never replaced.
        """
        folder = Path(folder)
        with locked(folder):
            claim_afresh(folder, overwrite=overwrite)
            save_draws(self, folder)
            save_results(self, folder)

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

    Example:
        >>> import marketron_bayes as mb
        >>> run = mb.load_run("my-run")
        >>> run.summary["quotes"], sorted(run.analyses)
        (30, ['checks', 'equilibrium', 'identify', 'wedge'])
        >>> run.to_frame().set_index("parameter").loc["sigma0", "label"]
        'identified'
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

    @functools.cached_property
    def long_history(self) -> "PhysicalRun | None":
        """The physical run with the signal kept, if the calibration was given ten years of closes or such a run."""
        return PhysicalRun._long_within(self)

    def params(self) -> Params:
        """All draws as one `Params` whose fields are vectors, ready for `jax.vmap`."""
        drawn = among(draws_of(self).flat())
        return Params(**{name: np.full(len(drawn["mu"]), value) for name, value in DEFAULTS.items()} | drawn)

    def to_idata(
        self, *, mode: int | None = None, likelihood: Literal["pointwise", "expiry", "joint"] = "pointwise"
    ) -> Any:
        """The draws for those of ArviZ's functions that `idata` would mislead.

        Args:
            mode: One mode alone, counted from 1 by weight. R-hat and ESS mean nothing over a mixture of modes.
            likelihood: `pointwise` holds each quote's density given the others, for `loo`. A quote's neighbours
                predict it under any model, so `compare` needs `expiry`: each expiry's density given the shorter
                ones. `joint` holds the whole likelihood, for `psense`.
        """
        count = len(self.summary["modes"])
        if mode not in (None, *range(1, count + 1)) or likelihood not in ("pointwise", "expiry", "joint"):
            raise InputError(
                f'mode must be None or from 1 to {count}, and likelihood "pointwise", "expiry" or "joint".'
            )
        return as_idata(labelled(view(Draws(self, mode and mode - 1), likelihood)))


class PhysicalRun(PhysicalEstimate, _Saved):
    """The posterior under the physical measure, from `estimate_physical` or `load_physical_run`.

    Attributes:
        summary: What `summary.json` holds: the window, diagnostics, warnings, and each parameter's interval.
        draws: The posterior's draws by name, each of shape (chain, draw).
        filtered: Each day's return, residual, memory and volatility.

    Example:
        >>> import marketron_bayes as mb
        >>> history = mb.load_physical_run("physical-run")
        >>> history.summary["returns"], history.filtered["volatility"].dims
        (150, ('date', 'level'))
    """

    def __repr__(self) -> str:
        model = ", with the signal" if self.has_signal else ""
        return f"<PhysicalRun: {self.summary['returns']} returns until {self.until}{model}>"


def save_results(run: Stored, folder: Path) -> None:
    """Write everything that derives from the draws, which the locked `folder` holds already."""
    output = OutputFolder(folder)
    output.write(findings(run, output))  # first, so that a page that cannot be drawn loses none of them
    output.write({REPORT_FILE: report_html(run)})


def update_folder(run: Stored, folder: Path, analysis: str | None = None) -> None:
    """Draw the report in the folder that `run` was loaded from, after adding the run's `analysis` to it.

    The folder is read again under its lock, since other jobs may have added analyses or replaced the draws.
    """
    folder = run_folder(folder)
    with locked(folder, wait=SHORT_WRITE_SECONDS):
        current = type(run)._load(folder)
        if not tree_of(current).equals(tree_of(run)):
            raise InputError(
                f"The draws in {folder} were replaced while this command ran, so its result is of the old ones and "
                "is not stored. Repeat the command."
            )
        if analysis:
            current.analyses[analysis] = run.analyses[analysis]
        save_results(current, folder)


@contextlib.contextmanager
def naming_damaged_analyses(run: object, folder: Path) -> Iterator[None]:
    """If the block fails because an analysis that `run` was loaded with is incomplete, say which file that is.

    A checksum catches this on loading, except in the folders of releases up to 0.2, which have none.
    """
    loaded = dict(run.analyses) if isinstance(run, Stored) else {}
    try:
        yield
    except InputError:
        raise
    except MALFORMED as error:
        for name, result in loaded.items():
            if (
                isinstance(run, Stored)
                and run.analyses.get(name) is result
                and _is_incomplete(run, name, error)
            ):
                lack = f": it lacks {error}" if isinstance(error, KeyError) else ""
                path = run_folder(folder) / ANALYSES / f"{name}.json"
                raise InputError(f"{path} is damaged{lack}. {RECOMPUTABLE}") from error
        raise


def _is_incomplete(run: Stored, name: str, error: Exception) -> bool:
    """Whether showing that one analysis fails with this same `error`."""
    try:
        for section in registry.sections_of(run, name):
            for draw in section.figures.values():
                draw()
        if name in registry.PARTS and (answer := registry.PARTS[name].answer):
            answer[1](run)  # type: ignore[arg-type]
    except MALFORMED as again:
        return repr(again) == repr(error)
    return False


def load_run(folder: str | Path) -> Run:
    """Read a saved calibration, from this release or any earlier one.

    Args:
        folder: The run's folder. `posterior.nc` alone is enough, and analyses are read where they exist.

    Returns:
        The `Run`.

    Example:
        >>> import marketron_bayes as mb
        >>> run = mb.load_run("my-run")
        >>> len(run.surface), run.analyses["equilibrium"]["verdict"]
        (30, 'undetermined')
    """
    return Run._load(folder)


def load_physical_run(folder: str | Path) -> PhysicalRun:
    """Read a saved physical run.

    Args:
        folder: The folder of a physical run, or of a calibration with closes, which holds one.

    Returns:
        The `PhysicalRun`.

    Example:
        >>> import marketron_bayes as mb
        >>> mb.load_physical_run("physical-run")
        <PhysicalRun: 150 returns until 2024-01-02>
    """
    return PhysicalRun._load(folder)


def load_any_run(folder: Path) -> Stored:
    """A run of whichever kind `folder` holds."""
    try:
        return load_run(folder)
    except WrongKind:
        return load_physical_run(folder)
