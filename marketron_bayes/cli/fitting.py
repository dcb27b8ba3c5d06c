"""The commands that fit a chain, and the one that simulates a chain."""

import contextvars
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import marketron_bayes as mb
from marketron_bayes.cli import shared
from marketron_bayes.cli.chain import Files, Vix, as_typed, read_surface, read_vix, with_chain_options
from marketron_bayes.errors import InputError
from marketron_bayes.storage import write_text

TYPICAL = "sigma0=0.11,alpha=7,beta=20,mu=8,c=0.02,k=2"


@with_chain_options
def fit(
    files: Files,
    chain: dict[str, Any],
    model: shared.Model = None,
    starts: Annotated[int, typer.Option(help="How many points to start the search from.")] = 12,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Fit a chain by least squares, and list each distinct optimum."""
    surface = read_surface(files, chain)
    import pandas as pd

    from marketron_bayes.pricing.audit import TOLERANCE_BP

    spec = mb.load_spec(model)
    basins: list[dict[str, Any]] = [
        {"parameters": {name: value for name, value in vars(basin.params).items() if value is not None}}
        | {name: value for name, value in vars(basin).items() if name != "params"}
        for basin in mb.fit(surface, spec, starts=starts, seed=seed)
    ]
    free = [name for name in basins[0]["parameters"] if not isinstance(spec.parameters.get(name), float)]
    table = pd.DataFrame(
        {"rmse": basin["rmse_vol_points"]}
        | {name: basin["parameters"][name] for name in free}
        | {"starts": basin["starts"], "pricing_bp": basin["pricing_error_bp"]}
        | {"active bounds": ", ".join(f"{name} {end}" for name, end in basin["active_bounds"].items())}
        for basin in basins
    )
    result = {
        "conclusion": [
            f"The best fit misses the {len(surface)} quotes by {basins[0]['rmse_vol_points']:.2f} vol points."
        ],
        "warnings": [
            f"Basin {index + 1} may be false: the fast pricer is {basin['pricing_error_bp']:.0f} bp off there."
            for index, basin in enumerate(basins)
            if basin["pricing_error_bp"] > TOLERANCE_BP
        ],
        "basins": basins,
    }
    shared.show(result, {"Basins, best first; RMSE in vol points": table}, as_json)


@with_chain_options
def calibrate(
    files: Files,
    out: shared.Out,
    chain: dict[str, Any],
    model: shared.Model = None,
    vix: Vix = None,
    seed: shared.Seed = 0,
    sampler: shared.WhichSampler = shared.Sampler.emulator,
    chains: Annotated[int, typer.Option(help="How many Markov chains to run in each mode.")] = 4,
    draws: shared.Draws = None,
    target_accept: shared.TargetAccept = 0.95,
    physical: shared.Physical = None,
    closes: shared.Closes = None,
    years: shared.Years = None,
    carry: shared.Carry = None,
    physical_run: Annotated[
        Path | None,
        typer.Option(
            metavar="PRUN",
            help="A finished run of physical, to use in place of --closes. --physical is then cut by default.",
        ),
    ] = None,
    long_history: Annotated[
        bool, typer.Option(help="If the closes cover ten years or more, also test on them whether k = mu.")
    ] = True,
    start_from: Annotated[
        Path | None,
        typer.Option(
            metavar="RUN", help="Another day's run, from whose modes the search starts. It saves some time."
        ),
    ] = None,
    analyses: Annotated[
        bool, typer.Option(help="After sampling, run the analyses that the report shows.")
    ] = True,
    resume: shared.Resume = False,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Sample the posterior given one day's quotes, analyse it, and write a report.

    The exit status is 3 if the run was written but did not converge.
    """
    surface = read_surface(files, chain)
    vix_surface = read_vix(vix, surface)
    from marketron_bayes.jobs.calibrate import WITH_INDEX
    from marketron_bayes.report.run_page import verdict

    beside = out.with_name(f"{out.name}-index") if out.name not in ("", "..") else out / "index"
    again = [
        "marketron-bayes",
        "calibrate",
        *as_typed(files, chain),
        *(word for file in vix or [] for word in ("--vix", str(file))),
        *(["--closes", str(closes)] if closes else []),
        *(["--years", str(years)] if years is not None else []),
        *(["--carry", str(carry)] if carry is not None else []),
        *([] if long_history else ["--no-long-history"]),
        "--model",
        "index",
        "--out",
        str(beside),
    ]
    context = contextvars.copy_context()
    context.run(WITH_INDEX.set, shlex.join(again))
    run = context.run(
        mb.calibrate,
        surface,
        model,
        vix=vix_surface,
        seed=seed,
        sampler=sampler.value,  # type: ignore[arg-type]
        chains=chains,
        draws=draws,
        target_accept=target_accept,
        physical=physical and physical.value,  # type: ignore[arg-type]
        closes=closes,
        years=years,
        carry=carry,
        physical_run=physical_run,
        long_history=long_history,
        start_from=start_from,
        analyses=analyses,
        out=out,
        resume=resume,
        overwrite=overwrite,
        progress=True,
    )
    section = verdict(run)
    fresh = [warning for warning in section.warnings if warning not in surface.warnings]
    print(f"Wrote {out / 'report.html'}", file=sys.stderr)
    shared.show(vars(section) | {"warnings": fresh}, section.tables, as_json, run.summary)
    if not run.summary["converged"]:
        raise typer.Exit(shared.DIAGNOSTICS_FAILED)


def simulate(
    params: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE,...",
            help=f"The true values that differ from {TYPICAL}, or a spec that fixes them.",
        ),
    ] = None,
    flat: Annotated[
        bool, typer.Option("--flat", help="Write the paper's flat Black-Scholes surface instead.")
    ] = False,
    maturities: Annotated[
        str | None,
        typer.Option(metavar="YEARS,...", help="The maturities; by default eight, from 0.05 to 0.49."),
    ] = None,
    strikes: Annotated[int, typer.Option(help="How many strikes each expiry has.")] = 10,
    rate: Annotated[float, typer.Option(help="The interest rate, as a decimal.")] = 0.02,
    dividend_yield: Annotated[float, typer.Option(help="The dividend yield, as a decimal.")] = 0.01,
    size: Annotated[
        float, typer.Option(help="The size of the position that is priced; 0 gives marginal prices.")
    ] = 0.0,
    noise: Annotated[
        float, typer.Option(help="The standard deviation of each quote's error; 0.001 is 0.1 vol points.")
    ] = 0.001,
    spread: Annotated[float, typer.Option(help="The gap between bid and ask, in vol.")] = 0.001,
    seed: shared.Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="The file to write, in place of stdout.")
    ] = None,
) -> None:
    """Simulate a chain from known parameters, as CSV that the other commands read."""
    from marketron_bayes.market.export import surface_csv

    if flat and (params or maturities):
        raise InputError("--flat is the paper's fixed surface, and takes no --params or --maturities.")
    if out is not None and out.exists():
        raise InputError(f"{out} exists. Choose another name, or delete it first.")
    if flat:
        surface = mb.flat_surface()
    else:
        options: dict[str, Any] = {"strikes": strikes, "size": size, "noise": noise, "spread": spread}
        if maturities:
            options["maturities"] = shared.numbers(maturities, "--maturities")
        truth = shared.parse_params([TYPICAL, *(params or [])], "--params")
        surface = mb.simulate_surface(truth, r=rate, q=dividend_yield, seed=seed, **options)
    if out is None:
        sys.stdout.write(surface_csv(surface))
    else:
        write_text(out, surface_csv(surface))
