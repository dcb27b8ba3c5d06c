"""The `physical` command."""

import functools
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from marketron_bayes.cli.shared import DIAGNOSTICS_FAILED, Json, Model, Out, Overwrite, Resume, Seed, show


def physical(
    prices: Annotated[Path, typer.Argument(help="Daily closes: a CSV with a date and a close column.")],
    until: Annotated[
        str, typer.Option(help="The last day to use, as YYYY-MM-DD. Give the option chain's date.")
    ],
    out: Out,
    model: Model = None,
    signal: Annotated[
        bool,
        typer.Option("--signal", help="Keep the signal and use decades of closes, as equilibrium needs."),
    ] = False,
    years: Annotated[
        float | None,
        typer.Option(help="How many years of closes to use; by default 5, or with --signal up to 40."),
    ] = None,
    carry: Annotated[
        float, typer.Option(help="The mean interest rate less dividend yield over those years; 0.01 is 1%.")
    ] = 0.0,
    draws: Annotated[int, typer.Option(help="How many draws each of the four Markov chains makes.")] = 800,
    target_accept: Annotated[
        float, typer.Option(help="The sampler's acceptance rate. Raise it towards 1 if draws diverge.")
    ] = 0.8,
    seed: Seed = 0,
    exchange: Annotated[
        str | None, typer.Option(help="The exchange whose clock dates the closes, such as XEUR.")
    ] = None,
    columns: Annotated[
        str | None,
        typer.Option(help="Names the columns, if their headers are unusual: date=HEADER,close=HEADER."),
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(help="How to read dates like 01/02/2024: dmy or mdy.")
    ] = None,
    decimal_mark: Annotated[
        str | None, typer.Option(help="How to read numbers like 1,234: point or comma.")
    ] = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Sample the posterior given daily closes alone, which shows how the index really moves."""
    from marketron_bayes.jobs.estimate_physical import estimate_physical
    from marketron_bayes.market.closes import UnreadableCloses, load_closes
    from marketron_bayes.report import long_history_page
    from marketron_bayes.report.physical_page import parameter_table

    reading: dict[str, Any] = {"columns": columns, "date_order": date_order, "decimal_mark": decimal_mark}
    options: dict[str, Any] = {"years": years, "carry": carry, "draws": draws, "target_accept": target_accept}
    options |= {"until": until, "seed": seed, "out": out, "resume": resume, "overwrite": overwrite}
    say = functools.partial(print, file=sys.stderr)
    with warnings.catch_warnings(
        action="ignore", category=UnreadableCloses
    ):  # the summary has these warnings
        closes = load_closes(prices, until=until, exchange=exchange, **reading)
    run = estimate_physical(closes, spec=model, signal=signal, exchange=exchange, progress=say, **options)
    conclusion = long_history_page.opening(run) if signal else []
    show({"conclusion": conclusion} | run.summary, {"Posterior": parameter_table(run)}, as_json, run.summary)
    say(f"Wrote {out / 'report.html'}")
    if not run.summary["converged"]:
        raise typer.Exit(DIAGNOSTICS_FAILED)
