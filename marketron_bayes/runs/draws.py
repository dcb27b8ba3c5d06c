"""A run's draws as the analyses use them: of the whole posterior, or of one mode."""

import dataclasses
import functools

import numpy as np
import xarray as xr

from marketron_bayes.dynamics.params import Params, among, unchecked
from marketron_bayes.model.problem import Problem, stored_terms
from marketron_bayes.model.space import Space, build_space
from marketron_bayes.model.target import QuoteTarget
from marketron_bayes.pricing.vix_pricer import VixQuotes
from marketron_bayes.runs.groups import as_dataset, is_stored_per_mode, read_group, stored_group
from marketron_bayes.runs.stored import Calibration, tree_of
from marketron_bayes.sampling.emulator import Evaluations, train

INTERVAL = (0.05, 0.95)


def band(samples: np.ndarray, axis: int | None = 0) -> dict[str, np.ndarray]:
    """The median and the central 90% interval."""
    lower, median, upper = np.quantile(samples, [INTERVAL[0], 0.5, INTERVAL[1]], axis=axis)
    return {"median": median, "lower": lower, "upper": upper}


@dataclasses.dataclass(frozen=True)
class Draws:
    """Arrays start with the axes (chain, draw). `mode` is None for the weighted mixture of all modes."""

    run: Calibration
    mode: int | None

    def group(self, name: str) -> dict[str, np.ndarray]:
        return read_group(tree_of(self.run), name, self.mode)

    @property
    def facts(self) -> dict:
        """This mode's entry in the summary; the heaviest one's for the mixture."""
        return self.run.summary["modes"][self.mode or 0]

    @functools.cached_property
    def space(self) -> Space:
        return build_space(self.run.spec)

    @functools.cached_property
    def problem(self) -> Problem:
        """The problem on the grid that made the draws. That of a joint posterior lacks the closes."""
        run = self.run
        return Problem(run.surface, run.spec, self.facts["refinement"], stored_terms(tree_of(run)))

    @functools.cached_property
    def coarsest(self) -> Problem:
        """The problem on the coarsest grid, with its quotes moved by that grid's error at the best draw."""
        surface, spec = self.run.surface, self.run.spec
        if not self.facts["refinement"]:
            return self.problem
        error = Problem(surface, spec).quote_vols(self.best()) - self.problem.quote_vols(self.best())
        return Problem(surface.with_vols(surface.column("iv") + error), spec, 0, self.problem.other_terms)

    @functools.cached_property
    def coarse(self) -> Problem:
        """The problem on a cheaper grid. Its errors are smooth, so it serves for derivatives and RMSEs."""
        if self.run.spec.keeps_signal:
            return self.coarsest
        return self.problem if self.facts["refinement"] <= 1 else self.problem.under(self.run.spec, 1)

    @functools.cached_property
    def emulated(self) -> QuoteTarget:
        """The density of the index's quotes, whose outputs are their vols by an emulator.

        It is fitted to the vols that the run stores with each draw, so it needs no pricing, and holds near them.
        """
        target = QuoteTarget(self.space, None, self.problem.errors.of_quotes)
        stored = Evaluations(self.flat_unconstrained(), np.concatenate(self.vols))
        return target.emulated(train(target, stored, np.random.default_rng(0)))

    @functools.cached_property
    def unconstrained(self) -> np.ndarray:
        stored = self.group("unconstrained_posterior")
        return np.stack([stored[name] for name in self.space.names], axis=-1)

    @functools.cached_property
    def values(self) -> dict[str, np.ndarray]:
        """Every parameter, the fixed ones too."""
        shape = self.unconstrained.shape[:2]
        return {
            name: np.broadcast_to(value, shape)
            for name, value in self.space.values(self.unconstrained).items()
        }

    @functools.cached_property
    def vols(self) -> np.ndarray:
        """The model's vol at each quote."""
        return self.group("model_vols")["iv"]

    @property
    def vix(self) -> VixQuotes:
        """The model's VIX futures and vols (draw, ...), with the chains end to end, in a run that fitted them."""
        group = self.group("model_vix")
        return VixQuotes(np.concatenate(group["vix_futures"]), np.concatenate(group["vix_iv"]))

    @property
    def log_density(self) -> np.ndarray:
        """Minus the energy of `problem`. Any factor for the closes, which k does not enter, is omitted."""
        statistics = self.group("sample_stats")
        return statistics.get("options_lp", statistics["lp"])

    def rows(self, count: int | None = None) -> np.ndarray:
        """`count` evenly spread indices into the draws of all chains, end to end."""
        total = self.unconstrained[..., 0].size
        return np.linspace(0, total - 1, min(count or total, total)).astype(int)

    def flat(self, count: int | None = None) -> dict[str, np.ndarray]:
        """`values` at `rows(count)`."""
        return self.at(self.rows(count))

    def at(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """`values` at these indices into the draws of all chains, end to end."""
        return {name: value.ravel()[rows] for name, value in self.values.items()}

    def points(self, rows: np.ndarray) -> list[Params]:
        """The draws at these indices, each as a `Params`."""
        values = among(self.at(rows))
        return [unchecked({name: values[name][row] for name in values}) for row in range(len(rows))]

    def flat_unconstrained(self, count: int | None = None) -> np.ndarray:
        return self.unconstrained.reshape(-1, self.unconstrained.shape[-1])[self.rows(count)]

    def best(self) -> np.ndarray:
        """The coordinates z of the draw with the highest density."""
        return self.flat_unconstrained()[np.argmax(self.group("sample_stats")["lp"])]


def _log_likelihood(draws: Draws, likelihood: str) -> xr.Dataset:
    if likelihood == "joint":
        return as_dataset({"iv": draws.group("sample_stats")["joint_log_likelihood"]})
    if likelihood == "pointwise":
        return as_dataset({"iv": draws.problem.errors.pointwise(draws.vols, draws.values)})
    # Quotes are sorted by maturity, so an expiry's sum is its density given all shorter expiries.
    maturities, first_quotes = np.unique(draws.run.surface.column("T"), return_index=True)
    by_expiry = np.add.reduceat(
        draws.problem.errors.in_sequence(draws.vols, draws.values), first_quotes, axis=-1
    )
    return as_dataset({"iv": by_expiry}, {"iv": "maturity"}).assign_coords(maturity=maturities)


def view(draws: Draws, likelihood: str) -> xr.DataTree:
    """The run's groups for these draws alone, with the log likelihood in one of the forms of `Run.to_idata`."""
    tree, space, values = tree_of(draws.run), draws.space, draws.values
    datasets = {
        name: stored_group(tree, name, draws.mode) for name in tree.children if is_stored_per_mode(name)
    }
    datasets["log_prior"] = as_dataset(space.log_priors(values))
    datasets["log_likelihood"] = _log_likelihood(draws, likelihood)
    shared = ["prior", "prior_predictive", *(name for name in tree.children if name.endswith("_data"))]
    shared += ["posterior_predictive"] if draws.mode is None or len(draws.run.summary["modes"]) == 1 else []
    return xr.DataTree.from_dict(datasets | {name: tree[name].to_dataset() for name in shared})


def mode_centres(run: Calibration, space: Space) -> np.ndarray:
    """Each mode's median, as z of another `space`. A parameter that `run` lacks takes its prior's median."""
    middle = space.values(np.zeros(len(space.names)))
    medians = [mode.space.values(np.median(mode.flat_unconstrained(), axis=0)) for mode in modes_of(run)]
    with np.errstate(all="ignore"):  # a value outside this prior's support has no z
        return np.nan_to_num([space.unconstrained(middle | values) for values in medians]).clip(-3.0, 3.0)


def draws_of(run: Calibration) -> Draws:
    return Draws(run, None)


def modes_of(run: Calibration) -> list[Draws]:
    return [Draws(run, index) for index in range(len(run.summary["modes"]))]
