"""The local view of identifiability at one parameter point: spectrum, profiles and MBAM."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from marketron_bayes.analysis.identifiability import geodesic, profiles, spectrum
from marketron_bayes.analysis.identifiability.chart import Chart, residuals
from marketron_bayes.analysis.words import listing
from marketron_bayes.dynamics.parameter_table import Q_BLOCK
from marketron_bayes.dynamics.params import Value
from marketron_bayes.dynamics.reduction import NINE
from marketron_bayes.parallel import in_threads
from marketron_bayes.pricing.fast import SurfacePricer

# Profiles reach this far from the optimum in any coordinate, which is a factor of 150 in a logarithmic one.
PROFILE_RANGE = 5.0
# A geodesic that moves further than this when its tolerance is tightened gets a warning.
MAX_GEODESIC_ERROR = 0.05


@dataclasses.dataclass(frozen=True)
class LocalModel:
    """Residuals `whitener @ (model vols - quotes)` around the point `values`.

    Attributes:
        values: The parameters at that point.
        independent: As in `Chart.at`.
        pricer: Gives the model's vols.
        second_pricer: Prices the same quotes on another grid, which shows the numerical error of a Jacobian.
        whitener: The matrix that turns the quotes' errors into independent standard normals.
        quotes: The market's implied vols.
        freed: Parameters that the spec fits beyond the paper's Q-block, and which are analysed with it.
    """

    values: dict[str, Value]
    independent: set[str]
    pricer: SurfacePricer
    second_pricer: SurfacePricer
    whitener: np.ndarray
    quotes: np.ndarray
    freed: tuple[str, ...] = ()

    def chart(self, names: tuple[str, ...]) -> Chart:
        return Chart.at(self.values, names, self.independent)

    def residuals(self, chart: Chart, pricer: SurfacePricer | None = None) -> Callable[[Value], Value]:
        pricer = pricer or self.pricer
        return residuals(chart, pricer.lattice, self.whitener @ pricer.to_quotes, self.whitener @ self.quotes)

    @property
    def blocks(self) -> dict[str, tuple[str, ...]]:
        """The paper's Q-block, and its nine reduced parameters. Where c_x or c_y is independent, it replaces `c`."""
        separate = tuple(name for name in ("c_x", "c_y") if name in self.independent)
        couplings = separate if len(separate) == 2 else ("c", *separate)
        q_block = [name for name in Q_BLOCK if name != "k" or "k" in self.independent] + list(self.freed)
        return {
            block: tuple(part for name in names for part in (couplings if name == "c" else (name,)))
            for block, names in (("q_block", q_block), ("nine", NINE))
        }

    def jacobians(
        self, pricer: SurfacePricer | None = None, step: float = spectrum.STEP
    ) -> dict[str, np.ndarray]:
        """The Jacobian of each block. A parameter that is in both is differentiated once."""
        chart = self.chart(tuple(dict.fromkeys(name for names in self.blocks.values() for name in names)))
        inside = [
            np.clip(at, *np.add(chart.limits(name), [step, -step]))
            for name, at in zip(chart.names, chart.origin, strict=True)
        ]
        matrix = spectrum.jacobian(self.residuals(chart, pricer), np.array(inside), step)
        return {
            block: matrix[:, [chart.names.index(name) for name in names]]
            for block, names in self.blocks.items()
        }

    def spectra(self) -> dict[str, dict[str, Any]]:
        first, second = self.jacobians(), self.jacobians(self.second_pricer, 2 * spectrum.STEP)
        return {
            block: {"parameters": names}
            | spectrum.spectrum(first[block], second[block], self.chart(names).labels)
            for block, names in self.blocks.items()
        }

    def profiles(self, names: tuple[str, ...], supports: dict[str, tuple[float, float]]) -> dict[str, Any]:
        """Profiles of `names`, each within its entry of `supports`, if it has one."""
        chart = self.chart(names)
        allowed = [chart.coordinate(name, np.array(supports.get(name, (-np.inf, np.inf)))) for name in names]
        limits = [chart.limits(name) for name in names]
        lower = np.max(
            [np.array(allowed)[:, 0], np.array(limits)[:, 0], chart.origin - PROFILE_RANGE], axis=0
        )
        upper = np.min(
            [np.array(allowed)[:, 1], np.array(limits)[:, 1], chart.origin + PROFILE_RANGE], axis=0
        )
        function = self.residuals(chart)
        optimum = chart.origin
        # Along a flat valley one search stops short of the optimum, which would distort every profile.
        for _ in range(3):
            optimum, _ = profiles.minimize(function, optimum, lower, upper)
        curves = in_threads(
            lambda index: profiles.profile(function, optimum, index, lower, upper), range(len(names))
        )
        return {
            name: {
                key: value if key == "rise" or value is None else chart.natural(name, value)
                for key, value in curve.items()
            }
            | {"logged": name in chart.logged}
            for name, curve in zip(names, curves, strict=True)
        }

    def mbam(self, names: tuple[str, ...]) -> dict[str, Any]:
        chart = self.chart(names)
        result = geodesic.mbam(self.residuals(chart), chart.origin, chart.margins)
        limit = {
            name: "infinity" if part > 0 else "0" if name in chart.logged else "-infinity"
            for name, part in zip(names, result["direction"], strict=True)
            if abs(part) > 0.25 and result["ending"] == "boundary"
        }
        end = {name: chart.natural(name, at) for name, at in zip(names, result["path"][-1], strict=True)}
        return result | {"coordinates": chart.labels, "limit": limit, "end": end}


def in_words(result: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Conclusions and warnings from whichever of the three analyses `result` holds."""
    nine, warnings = result["gauss_newton"]["nine"], []
    resolved = np.asarray(nine["eigenvalues"])[nine["resolved"]]
    unresolved = [str(index + 1) for index in np.flatnonzero(~np.asarray(nine["resolved"]))]
    span = f"{np.log10(resolved.max() / resolved.min()):.1f}" if len(resolved) else "no"
    conclusion = [
        f"Locally, the resolved Gauss-Newton eigenvalues of the reduced parameters span {span} decades. The "
        f"stiffest direction is {nine['leading'][0]}, and the flattest is {nine['leading'][-1]}. "
        + (
            f"Below numerical resolution: eigenvalue {listing(unresolved)}."
            if unresolved
            else "All are numerically resolved."
        )
    ]
    if curves := result.get("profiles"):
        unbounded = [name for name, curve in curves.items() if None in (curve["lower"], curve["upper"])]
        conclusion.append(
            f"The likelihood alone leaves {listing(unbounded)} without a 90% limit on at least one side."
            if unbounded
            else "The likelihood alone bounds every profiled parameter on both sides."
        )
    if path := result.get("mbam"):
        conclusion.append("The sloppiest direction's geodesic " + _ending_in_words(path))
        if path["step_check"] > MAX_GEODESIC_ERROR:
            warnings.append(
                f"The geodesic moves by {path['step_check']:.2g} when its tolerance is tightened tenfold, so "
                "its later course is not reliable."
            )
    return conclusion, warnings


def _ending_in_words(path: dict[str, Any]) -> str:
    after = f"after moving the fit by {path['distance'][-1]:.2g} standard deviations"
    if path["ending"] == "boundary":
        limits = listing([f"{name} goes to {limit}" for name, limit in path["limit"].items()])
        return f"reaches a boundary of the model {after}: {limits}. The model in that limit has one parameter fewer."
    if path["ending"].startswith("edge"):
        return f"leaves the admissible region at {path['ending'].removeprefix('edge: ')}, {after}."
    return f"meets no boundary within the {'length' if path['ending'] == 'no boundary' else 'steps'} allowed, {after}."
