"""A report's tables as files for a paper: CSV with every digit, and LaTeX as the report rounds them."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from marketron_bayes.dynamics.parameter_table import ROWS
from marketron_bayes.market.export import as_text
from marketron_bayes.report.tables import ENDS, Interval, is_numeric, number, readable, rounded

GREEK = ("alpha", "beta", "gamma", "mu", "rho", "sigma", "theta")
NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"
ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, a bracket would be read as its argument
}
NAME_WORDS = 6  # A file is named after at most this many words of its caption.
SMALL_WORDS = {"a", "the", "of", "and", "to", "in", "on", "for"}


def named(sections: Mapping[str, Mapping[str, pd.DataFrame]]) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """A file name, the caption and the table, for each table of each section."""
    used: Counter[str] = Counter()
    for section, tables in sections.items():
        for caption, table in tables.items():
            opening = re.findall(r"[a-z0-9]+", re.split(r"[:;,]", caption)[0].lower().replace("'s", ""))
            words = [word for word in opening if word not in SMALL_WORDS][:NAME_WORDS]
            name = "_".join([re.sub(r"\W", "_", section), *words])
            used[name] += 1
            yield name + (f"_{used[name]}" if used[name] > 1 else ""), caption, table


def csv(table: pd.DataFrame) -> str:
    """The table unrounded. A column of intervals becomes three of numbers."""
    columns: dict[str, list] = {}
    for name in table:
        entries = table[name].tolist()
        if any(isinstance(entry, Interval) for entry in entries):
            ends = [entry.ends if isinstance(entry, Interval) else (None,) * 3 for entry in entries]
            columns |= {f"{name}: {end}": [row[i] for row in ends] for i, end in enumerate(ENDS)}
        else:
            columns[str(name)] = [_without_formula(entry) for entry in entries]
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")


def _without_formula(entry: object) -> object:
    return as_text(entry) if isinstance(entry, str) and not re.fullmatch(NUMBER, entry) else entry


def _escaped(text: str) -> str:
    return "".join(ESCAPES.get(character, character) for character in text)


def _mathematics(text: str) -> str:
    """Numbers as they stand between dollar signs."""
    with_powers = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return with_powers.replace("%", r"\%").replace(" (", r"\ (").replace(", ", r",\ ")


def _symbol(name: str) -> str:
    if bar := re.fullmatch(r"([a-z])bar", name):
        return rf"$\bar{{{bar[1]}}}$"
    if parts := re.fullmatch(rf"({'|'.join(GREEK)}|[a-zA-Z])(?:_([a-z\d]+)|(\d))?", name):
        base, below = ("\\" if parts[1] in GREEK else "") + parts[1], parts[2] or parts[3]
        return f"${base}_{{{below}}}$" if below else f"${base}$"
    return _escaped(name.replace("_", " "))


def _cell(text: str) -> str:
    if re.fullmatch(rf"{NUMBER}%?( \({NUMBER}, {NUMBER}\))?", text):
        return f"${_mathematics(text)}$"
    return _symbol(text) if text in ROWS else _escaped(text)


def _tabular(alignments: str, rows: Sequence[Sequence[str]], comment: str) -> str:
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    comments = [r"% Needs \usepackage{booktabs}.", f"% {' '.join(comment.split())}"]
    opening = [*comments, rf"\begin{{tabular}}{{{alignments}}}", r"\toprule"]
    return "\n".join([*opening, head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def latex(table: pd.DataFrame, caption: str) -> str:
    """Any table as a `tabular`, for the package booktabs."""
    text = readable(table)
    alignments = "".join("r" if len(text) and is_numeric(text[column]) else "l" for column in text)
    rows = [list(text.columns), *text.itertuples(index=False)]
    return _tabular(alignments or "l", [[_cell(entry) for entry in row] for row in rows], caption)


def _prior(text: str) -> str:
    """A prior as papers write it: `lognormal (median 15, sigma 1, lower 1)` is lognormal(15, 1) on [1, infinity)."""
    if not (parts := re.fullmatch(r"(\w+) \((.*)\)", text)):
        return _escaped(text)
    fields = dict(field.split() for field in parts[2].split(", "))
    lower, upper = fields.pop("lower", None), fields.pop("upper", None)
    written = _escaped(parts[1].replace("_", "-"))
    if fields:
        written += f"$({_mathematics(', '.join(fields.values()))})$"
    if lower and upper:
        return f"{written} on $[{_mathematics(f'{lower}, {upper}')}]$"
    if lower or upper:
        return written + (
            rf", $\geq {_mathematics(lower)}$" if lower else rf", $\leq {_mathematics(upper or '')}$"
        )
    return written


def parameters_latex(parameters: pd.DataFrame) -> str:
    """A run's parameter table as a `tabular`, with each prior and its diagnostics."""
    several = parameters["mode"].nunique() > 1
    rows = [
        ["Mode"] * several + ["Parameter", "Prior", "Median", r"90\% interval", r"$\hat{R}$", "ESS", "Status"]
    ]
    for row in parameters.to_dict("records"):
        median, lower, upper = map(_mathematics, rounded(*(row[end] for end in ENDS)))
        cells = [_symbol(row["parameter"]), _prior(row["prior"]), f"${median}$", rf"$[{lower},\ {upper}]$"]
        cells += [number(row.get("r_hat"), ".3f"), number(row.get("ess_bulk"), ".0f"), row["label"]]
        rows.append([str(row["mode"])] * several + cells)
    comment = "A lognormal prior is given by its median and the sd of its log. ESS is the bulk effective sample size."
    return _tabular("r" * several + "llrcrrl", rows, comment)
