"""The commands that run many calibrations over Dask."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import marketron_bayes as mb
from marketron_bayes.cli import shared
from marketron_bayes.cli.chain import with_chain_options


@with_chain_options
def batch(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Option chains. Each file may hold one date or many."),
    ],
    out: shared.Out,
    chain: dict[str, Any],
    model: shared.Model = None,
    scheduler: shared.Scheduler = None,
    workers: shared.Workers = None,
    seed: shared.Seed = 0,
    draws: shared.Draws = None,
    sampler: shared.WhichSampler = shared.Sampler.emulator,
    target_accept: shared.TargetAccept = 0.95,
    physical: shared.Physical = None,
    closes: shared.Closes = None,
    years: shared.Years = None,
    carry: shared.Carry = None,
    long_history: Annotated[
        bool,
        typer.Option(
            help="If the closes cover ten years or more, test on them whether k = mu, once for all dates."
        ),
    ] = True,
    resume: Annotated[
        bool, typer.Option("--resume", help="Has no effect, since a rerun always continues.")
    ] = False,
    as_json: shared.Json = False,
) -> None:
    """Calibrate every date, and report the results through time.

    A rerun skips finished dates, and with more --draws it extends those that did not converge.
    """
    import pandas as pd

    options: dict[str, Any] = {"scheduler": scheduler, "workers": workers, "seed": seed, "draws": draws}
    options |= {"physical": physical and physical.value, "closes": closes, "years": years, "carry": carry}
    options |= {"sampler": sampler.value, "target_accept": target_accept, "long_history": long_history}
    done = mb.batch(files, out, model, progress=True, **options, **chain)
    dates, pooled = done["dates"], done.get("equilibrium", {"conclusion": [], "warnings": []})
    troubled = [f"{row['date']}: {row['message']}" for row in dates if row["status"] != "converged"]
    result = {
        "conclusion": [
            f"{len(dates) - len(troubled)} of {len(dates)} dates converged.",
            *done.get("long_history", {}).get("conclusion", []),
            *pooled["conclusion"],
        ],
        "warnings": troubled + pooled["warnings"],
        "dates": dates,
    } | {key: done[key] for key in ("equilibrium", "long_history") if key in done}
    shared.show(result, {"Dates": pd.DataFrame(dates).drop(columns="message")}, as_json)
    print(f"Wrote {out / 'table.csv'} and {out / 'report.html'}", file=sys.stderr)
    if troubled:
        raise typer.Exit(shared.DIAGNOSTICS_FAILED)


def sbc(
    out: shared.Out,
    model: Annotated[
        Path | None,
        typer.Option(
            metavar="NAME|SPEC.toml", help="The spec to test; by default one with index-like priors."
        ),
    ] = None,
    simulate_with: Annotated[
        Path | None,
        typer.Option(
            metavar="NAME|SPEC.toml",
            help="Simulate from another spec than the one tested, to see the test fail.",
        ),
    ] = None,
    replicates: Annotated[int, typer.Option(help="How many surfaces to simulate and calibrate.")] = 100,
    scheduler: shared.Scheduler = None,
    workers: shared.Workers = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Test the whole pipeline by simulation-based calibration. A rerun keeps finished replicates."""
    from marketron_bayes.report.study_pages import sbc_table

    options: dict[str, Any] = {"scheduler": scheduler, "workers": workers, "seed": seed, "progress": True}
    result = mb.sbc(out, model, simulate_with=simulate_with, replicates=replicates, **options)
    shared.show(result, {"Uniformity of the ranks": sbc_table(result)}, as_json)
    print(f"Wrote {out / 'report.html'}", file=sys.stderr)
    if not result["passed"]:
        raise typer.Exit(shared.DIAGNOSTICS_FAILED)
