"""A run as a whole: its page, and the short form of it that a notebook shows."""

import pandas as pd

from marketron_bayes.display import card
from marketron_bayes.market.surface import describe
from marketron_bayes.report import physical_page, registry, run_page
from marketron_bayes.report.page import Answer, Opening, render
from marketron_bayes.report.provenance import provenance
from marketron_bayes.report.tables import readable
from marketron_bayes.runs.stored import Calibration, Stored


def _titles(run: Stored) -> tuple[str, str]:
    if isinstance(run, Calibration):
        return "Lean Marketron calibration", describe(run.surface)
    window = f"{run.summary['returns']} daily returns, {run.summary['start']} to {run.summary['until']}"
    return "The Marketron under the physical measure", window


def _answers(run: Calibration) -> list[Answer]:
    return [
        Answer(name, part.answer[0], part.answer[1](run))
        for name, part in registry.PARTS.items()
        if part.answer and part.when(run)
    ]


def report_html(run: Stored) -> str:
    (title, subtitle), opening = _titles(run), Opening()
    if isinstance(run, Calibration):
        alarm = "" if run.summary["converged"] else f"{run_page.FAILED}."
        opening = Opening(alarm, _answers(run), registry.figures_of(run, "opening"))
        subtitle += f"\n{provenance(run)}"
    return render(title, subtitle, registry.sections_of(run), opening)


def notebook_html(run: Stored) -> str:
    """The verdict without figures, so that it shows at once."""
    if isinstance(run, Calibration):
        section = run_page.diagnostics(run)
        words = [provenance(run), *section.conclusion]
        words += [f"{each.question} {each.line}" for each in _answers(run)]
        words += [f"{section.advice} {section.command}"] if section.command else []
        tables = section.tables
    else:
        section = physical_page.result(run)  # type: ignore[arg-type]
        words, tables = list(section.conclusion), {"Posterior": physical_page.parameter_table(run)}  # type: ignore[arg-type]
    names = dict.fromkeys(drawing.name for drawing in registry.drawings(run))
    words.append(f"mb.plot(run, name) draws: {', '.join(names)}.")
    shown = {caption: readable(table) for caption, table in tables.items()}
    return card(": ".join(_titles(run)), words, section.warnings, shown)


def parameter_frame(run: Stored) -> pd.DataFrame:
    """One row for each parameter of each mode, unrounded."""
    if isinstance(run, Calibration):
        return run_page.parameter_frame(run)
    table = run_page.described(run.summary["parameters"], mode=1)
    return table.assign(prior=physical_page.priors_of(run))  # type: ignore[arg-type]
