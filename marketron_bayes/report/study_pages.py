"""The reports of `batch` and `sbc`."""

from typing import Any

import pandas as pd

from marketron_bayes.analysis.study_results import BatchResult, SbcResult
from marketron_bayes.analysis.wedge.wording import WITHIN_THE_MODEL
from marketron_bayes.report.figures import flow_figures
from marketron_bayes.report.figures.study_figures import TOPICS, rows_on
from marketron_bayes.report.long_history_page import evidence_tables
from marketron_bayes.report.page import Section, render
from marketron_bayes.report.registry import figures_of
from marketron_bayes.report.sections import degree_tables
from marketron_bayes.report.tables import by_name, readable


def batch_html(
    table: pd.DataFrame,
    dates: list[dict[str, Any]],
    pooled: dict[str, Any] | None = None,
    from_closes: dict[str, Any] | None = None,
    dynamics: dict[str, Any] | None = None,
) -> str:
    """The page of a batch. `dynamics` is the summary of the history from which staged dates took theirs."""
    status = pd.DataFrame(dates)
    counts = ", ".join(f"{count} {name}" for name, count in status["status"].value_counts().items())
    notes = [f"{row['date']}: {row['message']}" for row in dates if row["status"] != "converged"]
    parts = [
        Section(
            title="Dates",
            conclusion=[f"Of {len(dates)} dates: {counts}."],
            warnings=notes,
            tables={"Each date": status.drop(columns="message")},
        )
    ]
    batch = BatchResult(dates=dates, table=table)
    if flow_figures.has_flow(batch):
        parts.append(_flow_section(batch, dynamics))
    if from_closes:
        said = {name: from_closes[name] for name in ("conclusion", "warnings")}
        parts.append(Section(title="k = mu from the closes", tables=evidence_tables(from_closes), **said))
    if pooled:
        said = {name: pooled[name] for name in ("conclusion", "warnings")}
        parts.append(Section(title="k = mu over all dates", tables=degree_tables(pooled), **said))
    for topic in ("parameters", *TOPICS):
        if len(rows := rows_on(topic, batch)):
            words, figures = [_range_in_words(rows)], figures_of(batch, f"batch {topic}")
            parts.append(
                Section(title=topic.capitalize(), conclusion=words, warnings=_caveats(rows), figures=figures)
            )
    return render("Lean Marketron through time", f"{status['date'].min()} to {status['date'].max()}", parts)


def _flow_section(batch: BatchResult, dynamics: dict[str, Any] | None) -> Section:
    feedback, fall = (flow_figures.rows_of(quantity, batch) for quantity in flow_figures.WEDGES)
    verdicts = ", ".join(
        f"{verdict} on {count}" for verdict, count in feedback["note"].value_counts().items()
    )
    words = (
        f"The verdict on the wedge in the feedback, over {len(feedback)} dates: {verdicts}. Its median runs from "
        f"{feedback['median'].min():.2f} to {feedback['median'].max():.2f}. After a fall of 10%, the volatility that "
        f"options expect to last differs from history's by {fall['median'].min():+.1f} to "
        f"{fall['median'].max():+.1f} points. {WITHIN_THE_MODEL}"
    )
    conclusion = [words]
    if dynamics:
        conclusion.append(
            f"All dates take their dynamics and their physical feedback from the closes of {dynamics['start']} to "
            f"{dynamics['until']}. That side's error is the same on every date, so changes of the wedge are better "
            "known than its level."
        )
    return Section(
        title="The price of flow risk", conclusion=conclusion, figures=figures_of(batch, "batch flow")
    )


def _range_in_words(rows: pd.DataFrame) -> str:
    spans = rows[rows["mode"] <= 1].groupby("quantity", sort=False)["median"].agg(["min", "max"])
    return (
        "Over the dates, "
        + "; ".join(f"{name} runs from {low:.3g} to {high:.3g}" for name, low, high in spans.itertuples())
        + "."
    )


def _caveats(rows: pd.DataFrame) -> list[str]:
    noted = rows[rows["note"] != ""].groupby(["quantity", "note"], sort=False)["date"].nunique()
    return [
        f"For {quantity}, on {count} of {rows['date'].nunique()} dates: {note}."
        for (quantity, note), count in noted.items()
        if note != "identified"
    ]


def sbc_table(result: SbcResult) -> pd.DataFrame:
    return readable(by_name(result["parameters"]).drop(columns="ranks"))


def sbc_html(result: SbcResult) -> str:
    section = Section(
        title="Verdict",
        conclusion=result["conclusion"],
        warnings=result["warnings"],
        tables={"Uniformity of each truth's rank among the draws": sbc_table(result)},
        figures=figures_of(result, "sbc"),
    )
    return render("Simulation-based calibration", f"{result['replicates']} replicates", [section])
