"""The conclusions and warnings of a score."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from marketron_bayes.analysis.checks.repricing import grid_tolerance_bp
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.terms.index_options import POOR_FIT

LOW_COVERAGE = 0.7  # of the 90% intervals
LARGE_MISS = 1.0  # vol points, at one longer expiry

Scored = Mapping[str, Any]


def _pooled(expiries: pd.DataFrame) -> dict[str, Any]:
    """The scores of several expiries as one."""

    def mean(column: str, power: int = 1) -> float:
        values = expiries[column].to_numpy(dtype=float)
        return float(np.average(values**power, weights=expiries["quotes"]) ** (1 / power))

    errors = {name: mean(name, 2) for name in ("rmse_vol_points", "heston_rmse_vol_points")}
    means = {name: mean(name) for name in ("coverage", "half_width_vol_points")}
    return errors | means | {"quotes": expiries["quotes"].sum()}


def misses(scores: Scored, subject: str = "the market") -> str:
    """As in `the model misses the market by 1.20 vol points (RMSE), and Heston's model by 0.90`."""
    benchmark = scores["heston_rmse_vol_points"]
    beside = f", and Heston's model by {benchmark:.2f}" if pd.notna(benchmark) else ""
    return f"the model misses {subject} by {scores['rmse_vol_points']:.2f} vol points (RMSE){beside}"


def by_range(fitted: Surface, scored: Scored | None) -> list[str]:
    """A paragraph each for the expiries that are shorter than the fitted ones, among them, and longer."""
    if not scored:
        return []
    T, table = fitted.column("T"), pd.DataFrame(scored["expiries"])
    places = {
        "shorter": f"Before the first fitted expiry, which is at {T.min():.3f} years,",
        "within": f"Within the fitted maturities, {T.min():.2f} to {T.max():.2f} years,",
        "longer": f"Beyond the last fitted expiry, from {T.max():.2f} to {table['T'].max():.2f} years,",
    }
    paragraphs = []
    for name, expiries in table.groupby("maturity", sort=False):
        scores = _pooled(expiries)
        subject = f"{scores['quotes']} quotes"
        paragraphs.append(
            f"{places[str(name)]} {misses(scores, subject)}. The 90% predictive intervals hold "
            f"{scores['coverage']:.0%} of them, and reach {scores['half_width_vol_points']:.2f} vol points either way "
            "on average."
        )
    return paragraphs


def warnings(fitted: Surface, scored: Scored) -> list[str]:
    found, overall = [], scored["overall"]
    longer = [row for row in scored["expiries"] if row["maturity"] == "longer"]
    worst = max(longer, key=lambda row: row["rmse_vol_points"], default=None)
    if worst and worst["rmse_vol_points"] > LARGE_MISS:
        found.append(
            f"The fit does not carry over to longer expiries: at {worst['T']:.2f} years it is off by "
            f"{worst['rmse_vol_points']:.1f} vol points. To price beyond {fitted.column('T').max():.2f} years, "
            "calibrate again with a longer --max-maturity."
        )
    for name, expiries in pd.DataFrame(scored["expiries"]).groupby("maturity", sort=False):
        if (coverage := _pooled(expiries)["coverage"]) < LOW_COVERAGE:
            place = "within the fitted maturities" if name == "within" else f"at {name} expiries"
            found.append(
                f"The 90% predictive intervals hold only {coverage:.0%} of the quotes {place}, so they are too narrow."
            )
    if scored["pricing_error_bp"] > grid_tolerance_bp(max(overall["rmse_vol_points"], POOR_FIT)):
        found.append(
            f"At the last scored expiry the pricer's grid is off by {scored['pricing_error_bp']:.0f} bp, so the scores "
            "there are rough."
        )
    return found


def in_words(fitted: Surface, surface: Surface, result: Scored, is_fitted_day: bool) -> dict[str, list[str]]:
    """The `conclusion` and `warnings` of `score`."""
    origin = f"These {len(surface)} quotes" + (f", from {surface.source}," if surface.source else "")
    when = surface.quoted_at or "another day"
    if is_fitted_day:
        opening = f"{origin} are of the run's own day, and it fitted none of them."
    elif result["state"]:
        opening = (
            f"{origin} are of {when}. Only today's state was fitted to them, and the dynamics are the run's."
        )
        opening += " Of Heston's parameters, only v0 was fitted again." if result["heston"] else ""
    else:
        opening = f"{origin} are of {when}. Nothing was fitted to them, not even today's state."
    if not result["heston"]:
        opening += " Install QuantLib (the extra `heston`) to see Heston's model beside the run."
    cautions = warnings(fitted, result)
    names = sorted((fitted.underlying, surface.underlying), key=len)
    if names[0].strip("^$_.").upper() not in names[1].upper():
        cautions.insert(
            0, f"The run is of {fitted.underlying}, but these quotes are of {surface.underlying}."
        )
    return {"conclusion": [opening, *by_range(fitted, result)], "warnings": cautions}
