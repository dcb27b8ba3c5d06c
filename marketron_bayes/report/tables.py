"""Tables as people read them: words for headers, and the digits that each number deserves."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from marketron_bayes.dynamics.parameter_table import ROWS

ENDS = ("median", "lower", "upper")
# A key that is not here is shown with spaces for its underscores, and to three significant figures.
HEADERS = {
    "T": "years",
    "lower": "5%",
    "upper": "95%",
    "r_hat": "R-hat",
    "max_r_hat": "largest R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "information_gain_bits": "information gain, bits",
    "rmse_vol_points": "RMSE, vol points",
    "mean_error_vol_points": "mean error",
    "heston_rmse_vol_points": "Heston's RMSE",
    "half_width_vol_points": "interval half-width",
    "left_out_rmse": "RMSE on left-out expiries",
    "pareto_k": "Pareto k",
    "log_density": "log density per quote",
    "share_below_market": "share of the prior below the market",
    "centre": "prior median",
    "pulled_to": "posterior mode",
    "sds": "shift, in prior sd",
    "prior_own_units": "prior, in the parameter's units",
    "likelihood_own_units": "likelihood, in the parameter's units",
    "chi_square": "chi-square",
    "p_value": "p-value",
    "coverage_90": "coverage of the 90% interval",
    "elpd_loo": "elpd by PSIS-LOO",
    "elpd_difference": "elpd less the best",
    "difference_se": "its standard error",
}
STYLES = {
    "T": ".3f",
    "r_hat": ".3f",
    "max_r_hat": ".3f",
    "strike": ".7g",
    "eigenvalue": ".1e",
    "prior width": "g",
    **dict.fromkeys(("ess_bulk", "ess_tail", "quotes"), ".0f"),
    **dict.fromkeys(("contraction", "information_gain_bits", "rmse_vol_points", "pareto_k", "sds"), ".2f"),
    **dict.fromkeys(("left_out_rmse", "chance above 0", "log_density"), ".2f"),
    **dict.fromkeys(("heston_rmse_vol_points", "half_width_vol_points"), ".2f"),
    "mean_error_vol_points": "+.2f",
    **dict.fromkeys(("coverage", "coverage_90", "physical share of the variance"), ".0%"),
    "share_below_market": ".1%",
    **dict.fromkeys(("log_evidence", "elpd_loo", "elpd_difference", "difference_se", "chi_square"), ".1f"),
    **dict.fromkeys(("p_value", "p-value", "Monte Carlo error"), ".2g"),
    **dict.fromkeys(("buyer", "writer"), "#.5g"),
}


def number(value: Any, style: str = "") -> str:
    """One entry as text. Missing values are blank."""
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if not style and 100 <= abs(value) < 1e5:
        style = ".0f"
    return format(value, _without_negative_zero(style or ("#.3g" if value else "g"))).removesuffix(".")


def _without_negative_zero(style: str) -> str:
    return f"+z{style[1:]}" if style.startswith("+") else f"z{style}"


def rounded(median: Any, lower: Any, upper: Any) -> list[str]:
    """A median and its interval, to the second digit of the distance from the median to the nearer end."""
    ends = [median, lower, upper]
    if not all(isinstance(end, float) and math.isfinite(end) for end in ends):
        return [number(end) for end in ends]
    nearer_gap = min((gap for gap in (median - lower, upper - median) if gap > 0), default=0.0)
    decimals = 1 - math.floor(math.log10(nearer_gap)) if nearer_gap else 99
    if decimals > 7:
        return [number(end, ".3g") for end in ends]
    # An interval that excludes 0 must not seem to reach it.
    least = 10.0 ** (1 - max(decimals, 0)) if lower * upper > 0 else 0.0
    return [number(end, "#.2g" if abs(end) < least else f".{max(decimals, 0)}f") for end in ends]


@dataclasses.dataclass(frozen=True)
class Interval:
    """A table's entry that reads as in `0.114 (0.091, 0.136)`, and keeps every digit for a CSV file."""

    ends: tuple[Any, ...]  # the median, the lower end and the upper end
    style: str = ""  # by default the digits follow the interval's width

    def __str__(self) -> str:
        median, lower, upper = (
            [number(end, self.style) for end in self.ends] if self.style else rounded(*self.ends)
        )
        return median and f"{median} ({lower}, {upper})"


def interval(band: Mapping[str, Any], index: int | None = None, *, percent: bool = False) -> Interval:
    """A band as a table's entry. `index` picks one point of a band of curves."""
    ends = tuple(band[end] if index is None else band[end][index] for end in ENDS)
    return Interval(tuple(end and 100 * end for end in ends), ".2f") if percent else Interval(ends)


def by_name(rows: Mapping[str, Mapping[str, Any]], key: str = "parameter") -> pd.DataFrame:
    return pd.DataFrame([{key: name, **row} for name, row in rows.items()])


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """`table` as text. Doing it twice changes nothing."""
    columns = {str(key): table[key].tolist() for key in table}
    text = {key: [number(value, STYLES.get(key, "")) for value in column] for key, column in columns.items()}
    for prefix in [key.removesuffix("median") for key in columns if key.endswith("median")]:
        keys = [prefix + end for end in ENDS]
        if set(keys) <= set(columns):
            rows = list(map(rounded, *(columns[key] for key in keys)))
            text |= {key: [row[i] for row in rows] for i, key in enumerate(keys)}
    return pd.DataFrame({_header(key): column for key, column in text.items()})


def _header(key: str) -> str:
    return key if key in ROWS or " " in key else HEADERS.get(key, key.replace("_", " "))


def is_numeric(column: pd.Series) -> bool:
    """Whether a `readable` column holds numbers, which align to the right."""
    return bool(column.str.fullmatch(r"[-+\d.e%(), ]*|open").all())
