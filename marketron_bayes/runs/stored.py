"""Finished runs of both kinds, in memory and in their folders. docs/runs.md describes the format."""

import dataclasses
import functools
import json
import tomllib
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar, overload

import numpy as np
import xarray as xr

from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.history.filter import History, MemoryGrid
from marketron_bayes.model.history.returns import REACHES
from marketron_bayes.model.history.today import last_memory
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.history.window import day_length
from marketron_bayes.model.long_history.models import Model
from marketron_bayes.model.space import completed
from marketron_bayes.model.spec import Spec, load_spec
from marketron_bayes.model.terms import stored_quotes
from marketron_bayes.runs import netcdf
from marketron_bayes.runs.folder import run_folder
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.own_model import caveats
from marketron_bayes.runs.recognition import ANALYSES, ANALYSIS_FILES, SUMMARY_FILE
from marketron_bayes.runs.results import Result, result_class
from marketron_bayes.storage import plain, read_versioned, to_json, versioned_json

R = TypeVar("R", bound=Result)

RUN_VERSION = 3  # version 3 added the physical run with the signal, alone or within a calibration
RECOMPUTABLE = "Move it out of the folder: it can be computed again from posterior.nc."
PHYSICAL_PREFIX = "closes_"  # begins the names of a physical run's groups within a calibration
LONG_PREFIX = "history_"  # begins the names of a long history's groups
LONG_ATTRIBUTE = "long history"  # holds that history's summary and analyses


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
    def _within(cls, tree: xr.DataTree) -> Self | None:
        """The run of this kind that `hold` put into another's tree, if any."""
        if cls._kind not in tree.attrs:
            return None
        return cls(_groups_with(PHYSICAL_PREFIX, tree), json.loads(tree.attrs[cls._kind]))

    @classmethod
    def _load(cls, folder: str | Path) -> Self:
        output = OutputFolder(run_folder(Path(folder)))
        while True:
            try:
                return cls._read(output)
            except (InputError, FileNotFoundError):
                # Reading takes no lock, so a job may have replaced the files since their record was read.
                before, output = output, OutputFolder(output.path)
                if output.checksums == before.checksums:
                    raise

    @classmethod
    def _read(cls, output: OutputFolder) -> Self:
        tree = netcdf.read_tree(output, kind=cls._kind, version=RUN_VERSION)
        if held := cls._within(tree):
            return held
        summary = json.loads(tree.attrs["summary"])
        # A calibration's summary grows with its analyses, after the posterior file is written.
        if issubclass(cls, Calibration) and (output.path / SUMMARY_FILE).exists():
            first, summary = summary, _read_json(output, SUMMARY_FILE)
            if lacking := [key for key in first if key not in summary]:
                raise InputError(
                    f"{output.path / SUMMARY_FILE} is damaged: it lacks {lacking[0]}. {RECOMPUTABLE}"
                )
            if summary["modes"] != first["modes"]:
                raise InputError(
                    f"{output.path / SUMMARY_FILE} describes other draws than those in posterior.nc. Move it and "
                    f"the folder {ANALYSES} elsewhere: they can be computed again."
                )
        return cls(tree, summary, _read_analyses(output))


class Calibration(Stored):
    """The posterior of one surface under one spec."""

    _kind = "calibration"

    @functools.cached_property
    def spec(self) -> Spec:
        return load_spec(tomllib.loads(self._tree.attrs["spec"]))

    @functools.cached_property
    def surface(self) -> Surface:
        return stored_quotes.get(self._tree, stored_quotes.INDEX)

    @functools.cached_property
    def vix(self) -> Surface | None:
        """The VIX's quotes, if they were fitted too."""
        place = stored_quotes.VIX
        return stored_quotes.get(self._tree, place) if place.group in self._tree else None

    @functools.cached_property
    def physical(self) -> "PhysicalEstimate | None":
        """What the closes alone say, if the calibration was given any."""
        return PhysicalEstimate._within(self._tree)

    @functools.cached_property
    def long_history(self) -> "PhysicalEstimate | None":
        """The physical run with the signal kept, if the calibration was given ten years of closes or such a run."""
        return PhysicalEstimate._long_within(self)


class PhysicalDraws(dict[str, np.ndarray]):
    """Draws by name. It lists the fields of `Params` alone, so that `Params(**draws)` works.

    The quantities that were sampled in their place, such as `feedback` and `tilt`, can be looked up too.
    """

    def __init__(self, posterior: dict[str, np.ndarray], fields: tuple[str, ...]) -> None:
        super().__init__({name: posterior[name] for name in fields})
        self._posterior = posterior

    def __missing__(self, name: str) -> np.ndarray:
        return self._posterior[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._posterior

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, self._posterior.get(name, default))


class PhysicalEstimate(Stored):
    """The posterior under the physical measure, given daily closes."""

    _kind = "physical run"

    @classmethod
    def _long_within(cls, run: Calibration) -> Self | None:
        """The run that `hold_long_history` put into a calibration, or its physical run if that keeps the signal."""
        tree = tree_of(run)
        if LONG_ATTRIBUTE not in tree.attrs:
            held = cls._within(tree)
            return held if held and held.has_signal else None
        stored = json.loads(tree.attrs[LONG_ATTRIBUTE])
        analyses: dict[str, dict[str, Any]] = {
            name: result_class(name)(each) for name, each in stored["analyses"].items()
        }
        prefix = LONG_PREFIX if LONG_PREFIX + "posterior" in tree else PHYSICAL_PREFIX
        return cls(_groups_with(prefix, tree), stored["summary"], analyses)

    @property
    def has_signal(self) -> bool:
        """Whether this is the three-factor model of a long history, from `signal=True`."""
        return bool((self.summary.get("model") or {}).get("signal"))

    @property
    def signal(self) -> np.ndarray:
        """The signal theta after the last close, of shape (chain, draw) and drawn jointly with `memory`."""
        return self._with_signal("last_close")["theta"].to_numpy()

    @property
    def after_close(self) -> xr.Dataset:
        """By date, the law of memory and signal after that close, and volatility's parts; see docs/equilibrium.md."""
        return self._with_signal("after_close")

    @property
    def couplings(self) -> dict[str, np.ndarray]:
        """Draws (chain, draw) of a second fit that has `feedback`, `c_y` and `c_x`. They are independent of `draws`."""
        return {
            str(name): array.to_numpy() for name, array in self._with_signal("couplings").data_vars.items()
        }

    def _with_signal(self, group: str) -> xr.Dataset:
        if not self.has_signal:
            raise InputError(
                "This physical run averages the signal out. Run physical with --signal (signal=True)."
            )
        return self._tree[group].to_dataset()

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Joint draws of shape (chain, draw), named as in `Params`. Stand-ins such as `feedback` are there too."""
        posterior = {str(name): array.to_numpy() for name, array in self._tree["posterior"].data_vars.items()}
        return PhysicalDraws(posterior, variant_of(self).estimated)

    @functools.cached_property
    def memory(self) -> np.ndarray:
        """The memory y after the last close, of shape (chain, draw) and drawn jointly with `draws`."""
        if "last_close" in self._tree:
            return self._tree["last_close"]["y"].to_numpy()
        # Format 1 stored the returns, but not where they left the memory.
        return last_memory(values_of(self), history_of(self), grid_of(self), np.random.default_rng(0))

    @property
    def filtered(self) -> xr.Dataset:
        """By date: `log_return`, `residual`, and the forecast `memory` (y - ybar) and `volatility`."""
        return self._tree["filtered"].to_dataset()

    @property
    def until(self) -> str:
        """The date of the last close, from which x is measured."""
        return self.summary["until"]


def _groups_with(prefix: str, tree: xr.DataTree) -> xr.DataTree:
    held = {name: group for name, group in tree.children.items() if name.startswith(prefix)}
    return xr.DataTree.from_dict(
        {name.removeprefix(prefix): group.to_dataset() for name, group in held.items()}
    )


def tree_of(run: Stored) -> xr.DataTree:
    return run._tree


def is_joint(run: Calibration) -> bool:
    """Whether its draws are given the closes too."""
    return run.physical is not None and run.spec.physical.mode == "joint"


def variant_of(run: PhysicalEstimate) -> Variant | Model:
    return Model() if run.has_signal else Variant.restored(run.summary.get("model"))


def values_of(run: PhysicalEstimate) -> dict[str, Any]:
    """Every parameter and stand-in: its draws (chain, draw), or its fixed value."""
    stored = {str(name): array.to_numpy() for name, array in tree_of(run)["posterior"].data_vars.items()}
    return completed(variant_of(run).space.fixed | run.draws) | stored


def history_of(run: PhysicalEstimate) -> History:
    x = np.append(0.0, np.cumsum(run.filtered["log_return"].to_numpy()))
    return History(x - x[-1], day_length(run.summary["start"], run.until, len(x) - 1), run.summary["carry"])


def grid_of(run: PhysicalEstimate, wider: int = 0) -> MemoryGrid:
    """The grid on which its filter passed the audit, or one that is `wider` by so many refinements."""
    level = max(mode["refinement"] for mode in run.summary.get("modes", [{"refinement": 3}]))
    return MemoryGrid(REACHES[min(level + wider, len(REACHES) - 1)])


def hold(run: Calibration, physical: PhysicalEstimate) -> None:
    """Keep a physical run within a calibration, in place of any that it held."""
    for name, group in tree_of(physical).children.items():
        run._tree[PHYSICAL_PREFIX + name] = xr.DataTree(group.to_dataset())
    run._tree.attrs[physical._kind] = to_json(physical.summary)
    for cached in ("physical", "long_history", "idata"):
        vars(run).pop(cached, None)


def hold_long_history(run: Calibration, history: PhysicalEstimate) -> None:
    """Keep a physical run with the signal, and its analyses, within a calibration.

    The physical run of a staged calibration is that history, whose groups are then not stored twice.
    """
    if run.physical is None or run.physical.summary != history.summary:
        for name, group in tree_of(history).children.items():
            run._tree[LONG_PREFIX + name] = xr.DataTree(group.to_dataset())
    run._tree.attrs[LONG_ATTRIBUTE] = to_json({"summary": history.summary, "analyses": history.analyses})
    for cached in ("long_history", "idata"):
        vars(run).pop(cached, None)


@overload
def keep(run: Stored, kind: type[R], content: dict[str, Any]) -> R: ...
@overload
def keep(run: Stored, kind: str, content: dict[str, Any]) -> Result: ...
def keep(run: Stored, kind: type[Result] | str, content: dict[str, Any]) -> dict[str, Any]:
    """Add a result to `run.analyses`, in the plain types in which it is stored. `kind` is its class, or its name."""
    name = kind if isinstance(kind, str) else kind.analysis
    if limits := caveats(run.summary, name):
        content = content | {"warnings": [*limits, *content["warnings"]]}
    run.analyses[name] = result_class(name)(plain(content))
    return run.analyses[name]


def save_draws(run: Stored, folder: Path) -> None:
    """Write the posterior file into the locked `folder`, and remove what an earlier run there concluded."""
    tree = tree_of(run).copy()
    tree.attrs = {**tree.attrs, "summary": to_json(run.summary)}
    beside = findings(run, OutputFolder(folder))
    netcdf.write_tree(folder, tree, kind=run._kind, version=RUN_VERSION, beside=beside)


def findings(run: Stored, output: OutputFolder) -> dict[str, str]:
    """The text of a run's summary and analyses, by the names of their files in `output`."""
    files = {SUMMARY_FILE: to_json(run.summary)}
    for analysis, result in run.analyses.items():
        name = f"{ANALYSES}/{analysis}.json"
        if not (
            name in output.read_only
            and (output.path / name).exists()
            and _read_analysis(output, name) == result
        ):
            files[name] = versioned_json(result, RUN_VERSION)
    return files


def read_findings(folder: Path) -> dict[str, dict[str, Any]]:
    """A calibration's analyses by name, and its `summary`, without the cost of reading the draws."""
    output = OutputFolder(folder)
    return _read_analyses(output) | {"summary": _read_json(output, SUMMARY_FILE)}


def _read_analyses(output: OutputFolder) -> dict[str, dict[str, Any]]:
    return {
        Path(name).stem: _read_analysis(output, name)
        for name in sorted({*ANALYSIS_FILES, *output.checksums, *output.read_only})
        if name.startswith(f"{ANALYSES}/") and (output.path / name).exists()
    }


def _read_json(output: OutputFolder, name: str) -> dict[str, Any]:
    return read_versioned(output.path / name, RUN_VERSION, RECOMPUTABLE, output.read(name, RECOMPUTABLE))


def _read_analysis(output: OutputFolder, name: str) -> Result:
    content = {key: value for key, value in _read_json(output, name).items() if key != "format_version"}
    return result_class(Path(name).stem)(content)
