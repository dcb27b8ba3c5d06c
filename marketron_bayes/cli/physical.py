"""The `physical` command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from marketron_bayes.cli.shared import DIAGNOSTICS_FAILED


def physical(
    prices: Annotated[Path, typer.Argument(help="Daily closes: a CSV with a date and a close column.")],
    until: Annotated[str, typer.Option(help="The last day to use, as YYYY-MM-DD: the option chain's date.")],
    out: Annotated[Path, typer.Option(help="The folder to write the run to.")],
    years: Annotated[float, typer.Option(help="The length of the window that ends on that day.")] = 5.0,
    carry: Annotated[
        float, typer.Option(help="The window's mean rate less dividend yield; 0.01 is 1%.")
    ] = 0.0,
    draws: Annotated[int, typer.Option(help="Draws from each of the four chains.")] = 800,
    target_accept: Annotated[float, typer.Option(help="Raise it toward 1 if transitions diverge.")] = 0.8,
    seed: Annotated[int, typer.Option(help="The same seed gives the same draws.")] = 0,
    columns: Annotated[str | None, typer.Option(help="Unusual headers: date=HEADER,close=HEADER.")] = None,
    date_order: Annotated[str | None, typer.Option(help="dmy or mdy, if the dates do not show it.")] = None,
    decimal_mark: Annotated[str | None, typer.Option(help="point or comma, if it is not evident.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a run in that folder.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Estimate the model under the physical measure from daily closes."""
    from marketron_bayes.market.closes import load_closes
    from marketron_bayes.posterior.netcdf import claim_folder
    from marketron_bayes.posterior.physical.run import REPORT_FILE, estimate_physical
    from marketron_bayes.report.page import cell
    from marketron_bayes.report.physical import parameter_table
    from marketron_bayes.storage import to_json

    def say(line: str) -> None:
        print(line, file=sys.stderr)

    closes = load_closes(
        prices, until=until, columns=columns, date_order=date_order, decimal_mark=decimal_mark
    )
    claim_folder(out, overwrite=overwrite)
    run = estimate_physical(
        closes,
        until=until,
        years=years,
        carry=carry,
        draws=draws,
        target_accept=target_accept,
        seed=seed,
        progress=say,
    )
    run.save(out, overwrite=overwrite)
    print(to_json(run.summary).rstrip() if as_json else parameter_table(run).map(cell).to_string(index=False))
    for warning in run.summary["warnings"]:
        say(f"warning: {warning}")
    say(f"Wrote {out / REPORT_FILE}")
    if not run.summary["converged"]:
        raise typer.Exit(DIAGNOSTICS_FAILED)
