"""The commands that analyse a run. Each result joins the run and its report."""

import enum
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import marketron_bayes as mb
from marketron_bayes.cli import remedies, shared
from marketron_bayes.cli.chain import Vix, read_vix
from marketron_bayes.errors import InputError

Estimator = enum.StrEnum("Estimator", "auto conditional bridge")
Format = enum.StrEnum("Format", "pdf svg")
_POINT = "At a point, with no run"


def _show(result: Any, tables: dict[str, Any], as_json: bool, whole: Any = None) -> None:
    from marketron_bayes.report.tables import readable

    shared.show(result, {caption: readable(table) for caption, table in tables.items()}, as_json, whole)


def _analyse(folder: Path, name: str, analysis: Callable[[Any], dict[str, Any]], as_json: bool) -> None:
    """Load the run in `folder`, print its `analysis`, and store that under `name` with a new report."""
    from marketron_bayes.jobs.run import load_any_run, naming_damaged_analyses, update_folder
    from marketron_bayes.report.registry import sections_of

    run = load_any_run(folder) if name == "equilibrium" else mb.load_run(folder)
    with naming_damaged_analyses(run, folder):
        result = analysis(run)
        _show(result, sections_of(run, name)[0].tables, as_json)
        if not run.summary["converged"]:
            print("warning: This run failed its diagnostics. Its summary.json says how.", file=sys.stderr)
        update_folder(run, folder, name)


def identify(
    run: Annotated[Path | None, typer.Argument(metavar="[RUN]", help="The folder of a calibration.")] = None,
    profiles: Annotated[bool, typer.Option("--profiles", help="Add profile likelihoods.")] = False,
    mbam: Annotated[bool, typer.Option("--mbam", help="Add the geodesic to the model's boundary.")] = False,
    mode: Annotated[int, typer.Option(help="Which mode of the posterior, by weight.")] = 1,
    as_json: shared.Json = False,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=VALUE,...", help="The parameters, or a spec of numbers.", rich_help_panel=_POINT
        ),
    ] = None,
    quotes: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A chain that gives strikes and maturities.", rich_help_panel=_POINT
        ),
    ] = None,
    noise: Annotated[
        float, typer.Option(help="The sd of independent errors in vol.", rich_help_panel=_POINT)
    ] = 0.001,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write a page with the figures.", rich_help_panel=_POINT),
    ] = None,
) -> None:
    """Say what the data do and do not determine."""
    if run is not None and not (at or quotes or report):
        analysis = functools.partial(mb.identify, profiles=profiles, mbam=mbam, mode=mode)
        return _analyse(run, "identify", analysis, as_json)
    if run is not None or at is None:
        raise InputError(
            "Give either a RUN, or --at with parameter values. --quotes and --report go with --at."
        )
    from marketron_bayes.report import page, registry
    from marketron_bayes.runs.recognition import is_page
    from marketron_bayes.storage import foreign_file, write_text

    title = "Identifiability at a point"
    if report and report.exists() and not is_page(report, title):
        raise foreign_file(report)
    params = shared.parse_params([at], "--at")
    surface = mb.load_surface(quotes) if quotes else mb.simulate_surface(params, noise=0.0)
    result = mb.identify_at(params, surface, noise=noise, profiles=profiles, mbam=mbam)
    sections = registry.sections_of(result, "identify")
    _show(result, sections[0].tables, as_json)
    if report:
        write_text(report, page.render(title, at, sections))


def wedge(
    run: shared.RunFolder,
    physical_c: Annotated[
        str | None,
        typer.Option(metavar="VALUE|PRIOR", help="As in 0.1, or 'prior=\"normal\", mean=0.1, sd=0.02'."),
    ] = None,
    physical_fbar: Annotated[
        str | None, typer.Option(metavar="VALUE|PRIOR", help="The same for fbar.")
    ] = None,
    horizon: Annotated[float | None, typer.Option(help="In years; by default the last expiry.")] = None,
    draws: Annotated[int, typer.Option(help="Posterior draws to simulate.")] = 200,
    paths: Annotated[int, typer.Option(help="Paths for each draw.")] = 512,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """The option-implied market price of risk less the physical one."""
    from marketron_bayes.model.spec import parse_setting

    c, fbar = (
        parse_setting(text, flag) if text else None
        for text, flag in ((physical_c, "--physical-c"), (physical_fbar, "--physical-fbar"))
    )
    options: dict[str, Any] = {"horizon": horizon, "draws": draws, "paths": paths, "seed": seed}
    _analyse(run, "wedge", functools.partial(mb.wedge, physical_c=c, physical_fbar=fbar, **options), as_json)


def equilibrium(
    run: Annotated[
        Path, typer.Argument(metavar="RUN", help="The folder of physical --signal, or of a calibration.")
    ],
    tolerance: Annotated[float, typer.Option(help="Rates within this factor are practically equal.")] = 1.25,
    estimator: Annotated[Estimator, typer.Option(help="Of the options' Bayes factor.")] = Estimator.auto,
    extra_mode: Annotated[
        list[str] | None, typer.Option(metavar="MU,C_Y", help="Add a mode to the kernel shown; repeatable.")
    ] = None,
    theta_hat: Annotated[
        float, typer.Option(help="The signal's mean, for the forcing's autocovariance.")
    ] = 0.0,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Test the equilibrium condition k = mu."""
    modes = [shared.numbers(text, "--extra-mode") for text in extra_mode or []]
    if any(len(mode) != 2 for mode in modes):
        raise InputError("--extra-mode takes a rate and a coupling, as in 0.5,0.02.")
    options: dict[str, Any] = {"tolerance": tolerance, "estimator": estimator.value, "theta_hat": theta_hat}
    analysis = functools.partial(mb.equilibrium, extra_modes=modes, seed=seed, **options)  # type: ignore[arg-type]
    _analyse(run, "equilibrium", analysis, as_json)


def agreement(run: shared.RunFolder, as_json: shared.Json = False) -> None:
    """Test whether the options and the closes give the same volatility dynamics."""
    _analyse(run, "agreement", mb.agreement, as_json)


def vix_effect(run: shared.RunFolder, seed: shared.Seed = 0, as_json: shared.Json = False) -> None:
    """Say what the VIX's quotes added to each parameter, and what they cost the index's fit."""
    _analyse(run, "vix_effect", functools.partial(mb.vix_effect, seed=seed), as_json)


def check(run: shared.RunFolder, as_json: shared.Json = False) -> None:
    """Check the prior, the sensitivity to it, left-out quotes and the P-block, beside a Heston fit."""
    _analyse(run, "checks", mb.check, as_json)


def predict(
    run: shared.RunFolder,
    strikes: Annotated[
        str | None, typer.Option(metavar="LEVEL,...", help="Each is priced at each expiry.")
    ] = None,
    expiries: Annotated[
        str | None, typer.Option(metavar="YEARS|DATE,...", help="As in 0.25 or 2019-09-20.")
    ] = None,
    portfolio: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Columns: expiry, strike, type, quantity.")
    ] = None,
    vix: Vix = None,
    size: Annotated[float, typer.Option(help="The position for the writer's and the buyer's price.")] = 1.0,
    draws: Annotated[int, typer.Option(help="Posterior draws to price.")] = 100,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Prices, Greeks, densities and the VIX, with their uncertainty."""
    options: dict[str, Any] = {"portfolio": portfolio, "size": size, "draws": draws, "seed": seed}
    options["strikes"] = shared.numbers(strikes, "--strikes") if strikes else None
    options["expiries"] = expiries.split(",") if expiries else None
    _analyse(
        run,
        "predict",
        lambda loaded: mb.predict(loaded, vix=read_vix(vix, loaded.surface), **options),
        as_json,
    )


def compare(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN RUN...", help="Calibrations of the same quotes.")
    ],
    as_json: shared.Json = False,
) -> None:
    """Rank specs that were calibrated to the same quotes."""
    import pandas as pd

    result = mb.compare({str(folder): mb.load_run(folder) for folder in runs})
    _show(result, {"Best first": pd.DataFrame(result["runs"])}, as_json)


def report(
    run: Annotated[
        Path, typer.Argument(metavar="RUN", help="The folder of a run of any kind, or of a study.")
    ],
    figures: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Also write each figure there, and the parameters as CSV and LaTeX."
        ),
    ] = None,
    suffix: Annotated[
        Format | None, typer.Option("--format", help="Of those figures; by default pdf.")
    ] = None,
    as_json: shared.Json = False,
) -> None:
    """Draw a run's report again, and print its verdict."""
    from marketron_bayes.jobs.figures import export, open_folder
    from marketron_bayes.jobs.run import naming_damaged_analyses, update_folder
    from marketron_bayes.report import physical_page, run_page
    from marketron_bayes.runs.folder import run_folder
    from marketron_bayes.runs.stored import Stored

    if suffix and not figures:
        raise InputError("--format goes with --figures DIR.")
    loaded = open_folder(run)
    if not (figures or isinstance(loaded, Stored)):
        raise InputError(
            f"{run} holds a study. Give --figures DIR, or repeat its command to draw its page again."
        )
    with naming_damaged_analyses(loaded, run):
        written = export(loaded, figures, (suffix or Format.pdf).value) if figures else []
        if isinstance(loaded, Stored):
            update_folder(loaded, run)
    if isinstance(loaded, mb.PhysicalRun):
        remedies.made_by("physical")
    if isinstance(loaded, mb.Run | mb.PhysicalRun):
        section = run_page.verdict(loaded) if isinstance(loaded, mb.Run) else physical_page.result(loaded)
        _show(vars(section), section.tables, as_json, loaded.summary)
        print(f"Wrote {run_folder(run) / 'report.html'}", file=sys.stderr)
    if figures:
        print(f"Wrote into {figures}: {', '.join(written)}", file=sys.stderr)
