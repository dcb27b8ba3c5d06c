"""Tables as people read them: words for headers, and the digits that each number deserves."""

import math
import re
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
    "ess_bulk": "effective draws",
    "information_gain_bits": "information gain, bits",
    "rmse_vol_points": "RMSE, vol points",
    "mean_error_vol_points": "mean error",
    "heston_rmse_vol_points": "Heston's RMSE",
    "half_width_vol_points": "interval, plus or minus",
    "left_out_rmse": "RMSE on left-out expiries",
    "pareto_k": "Pareto k",
    "share_below_market": "share of the prior below the market",
    "sds": "pull",
    "chi_square": "chi-square",
    "p_value": "p-value",
    "coverage_90": "coverage of the 90% interval",
    "elpd_loo": "leave-one-out score",
    "elpd_difference": "less the best",
    "difference_se": "its standard error",
}
STYLES = {
    "T": ".3f",
    "r_hat": ".3f",
    "max_r_hat": ".3f",
    "strike": ".7g",
    "eigenvalue": ".1e",
    "prior width": "g",
    **dict.fromkeys(("ess_bulk", "quotes"), ".0f"),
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
GREEK = ("alpha", "beta", "gamma", "mu", "rho", "sigma", "theta")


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


def interval(band: Mapping[str, Any], index: int | None = None, *, percent: bool = False) -> str:
    """As in `0.114 (0.091, 0.136)`; `index` picks one entry of a band of curves."""
    ends = [band[end] if index is None else band[end][index] for end in ENDS]
    median, lower, upper = [number(end and 100 * end, ".2f") for end in ends] if percent else rounded(*ends)
    return median and f"{median} ({lower}, {upper})"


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


def _symbol(name: str) -> str:
    if bar := re.fullmatch(r"([a-z])bar", name):
        return rf"$\bar{{{bar[1]}}}$"
    if parts := re.fullmatch(rf"({'|'.join(GREEK)}|[a-zA-Z])(?:_([a-z\d]+)|(\d))?", name):
        base, below = ("\\" if parts[1] in GREEK else "") + parts[1], parts[2] or parts[3]
        return f"${base}_{{{below}}}$" if below else f"${base}$"
    return name.replace("_", " ")


def latex(parameters: pd.DataFrame) -> str:
    """A run's parameter table as a `tabular`, for the package booktabs."""
    several = parameters["mode"].nunique() > 1
    rows = [["Mode"] * several + ["Parameter", "Median", r"90\% interval", "Status"]]
    for row in parameters.to_dict("records"):
        median, lower, upper = (
            re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
            for text in rounded(*(row[end] for end in ENDS))
        )
        cells = [_symbol(row["parameter"]), f"${median}$", rf"$[{lower},\ {upper}]$", row["label"]]
        rows.append([str(row["mode"])] * several + cells)
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    opening = [r"% Needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{{'r' * several}lrcl}}", r"\toprule"]
    return "\n".join([*opening, head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])
