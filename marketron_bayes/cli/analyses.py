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
_POINT = "At given parameter values, in place of a run"


def print_result(result: Any, tables: dict[str, Any], as_json: bool, whole: Any = None) -> None:
    from marketron_bayes.report.tables import readable

    shared.show(result, {caption: readable(table) for caption, table in tables.items()}, as_json, whole)


def analyse_folder(folder: Path, name: str, analysis: Callable[[Any], dict[str, Any]], as_json: bool) -> None:
    """Load the run in `folder`, print its `analysis`, and store that under `name` with a new report."""
    from marketron_bayes.jobs.run import load_any_run, naming_damaged_analyses, update_folder
    from marketron_bayes.report.registry import sections_of

    run = load_any_run(folder) if name == "equilibrium" else mb.load_run(folder)
    with naming_damaged_analyses(run, folder):
        result = analysis(run)
        # The report gives the longer expiries of `check` a section of their own.
        shown = sections_of(run, "longer_expiries") if name == "checks" else []
        tables = [section.tables for section in (*shown, *sections_of(run, name))]
        print_result(result, {caption: table for each in tables for caption, table in each.items()}, as_json)
        if not run.summary["converged"]:
            print(
                "warning: This run failed its diagnostics. The first warnings of its report say which.",
                file=sys.stderr,
            )
        update_folder(run, folder, name)


def identify(
    run: Annotated[Path | None, typer.Argument(metavar="[RUN]", help="The folder of a calibration.")] = None,
    profiles: Annotated[
        bool, typer.Option("--profiles", help="Add each parameter's profile likelihood.")
    ] = False,
    mbam: Annotated[
        bool, typer.Option("--mbam", help="Follow the least determined direction to the model's boundary.")
    ] = False,
    mode: Annotated[int, typer.Option(help="Which mode of the posterior to analyse; 1 is the heaviest.")] = 1,
    as_json: shared.Json = False,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=VALUE,...",
            help="The values, or a spec that fixes every parameter.",
            rich_help_panel=_POINT,
        ),
    ] = None,
    quotes: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A chain whose strikes and maturities to use.", rich_help_panel=_POINT
        ),
    ] = None,
    noise: Annotated[
        float,
        typer.Option(help="The standard deviation of each quote's error, in vol.", rich_help_panel=_POINT),
    ] = 0.001,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write a page with the figures.", rich_help_panel=_POINT),
    ] = None,
) -> None:
    """Say which parameters the data determine, and which are left at their priors."""
    if run is not None and not (at or quotes or report):
        analysis = functools.partial(mb.identify, profiles=profiles, mbam=mbam, mode=mode)
        return analyse_folder(run, "identify", analysis, as_json)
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
    print_result(result, sections[0].tables, as_json)
    if report:
        write_text(report, page.render(title, at, sections))


def wedge(
    run: shared.RunFolder,
    physical_c: Annotated[
        str | None,
        typer.Option(
            metavar="VALUE|PRIOR",
            help="The coupling c under the physical measure, in place of the run's. Give a number such as 0.1, or a "
            "prior such as 'prior=\"normal\", mean=0.1, sd=0.02'.",
        ),
    ] = None,
    physical_fbar: Annotated[
        str | None,
        typer.Option(
            metavar="VALUE|PRIOR", help="The drift fbar under the physical measure, given in the same way."
        ),
    ] = None,
    horizon: Annotated[
        float | None, typer.Option(help="How many years ahead to look; by default to the last expiry.")
    ] = None,
    draws: Annotated[int, typer.Option(help="How many posterior draws to simulate.")] = 200,
    paths: Annotated[int, typer.Option(help="How many paths to simulate for each draw.")] = 512,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Say whether options price more risk than the index's history shows."""
    from marketron_bayes.model.spec import parse_setting

    c, fbar = (
        parse_setting(text, flag) if text else None
        for text, flag in ((physical_c, "--physical-c"), (physical_fbar, "--physical-fbar"))
    )
    options: dict[str, Any] = {"horizon": horizon, "draws": draws, "paths": paths, "seed": seed}
    analyse_folder(
        run, "wedge", functools.partial(mb.wedge, physical_c=c, physical_fbar=fbar, **options), as_json
    )


def equilibrium(
    run: Annotated[
        Path,
        typer.Argument(metavar="RUN", help="The folder of a calibration, or of a run of physical --signal."),
    ],
    tolerance: Annotated[
        float, typer.Option(help="Two rates count as practically equal within this factor.")
    ] = 1.25,
    estimator: Annotated[
        Estimator, typer.Option(help="How to estimate the Bayes factor from options.")
    ] = Estimator.auto,
    extra_mode: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MU,C_Y", help="Add a time scale to the memory kernel that is drawn. It can be repeated."
        ),
    ] = None,
    theta_hat: Annotated[
        float, typer.Option(help="The signal's mean, which shapes the autocovariance that is drawn.")
    ] = 0.0,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Test whether the signal and the memory relax at one rate, k = mu."""
    modes = [shared.numbers(text, "--extra-mode") for text in extra_mode or []]
    if any(len(mode) != 2 for mode in modes):
        raise InputError("--extra-mode takes a rate and a coupling, as in 0.5,0.02.")
    options: dict[str, Any] = {"tolerance": tolerance, "estimator": estimator.value, "theta_hat": theta_hat}
    analysis = functools.partial(mb.equilibrium, extra_modes=modes, seed=seed, **options)  # type: ignore[arg-type]
    analyse_folder(run, "equilibrium", analysis, as_json)


def agreement(run: shared.RunFolder, as_json: shared.Json = False) -> None:
    """Test whether the options and the closes give the same volatility dynamics."""
    analyse_folder(run, "agreement", mb.agreement, as_json)


def vix_effect(run: shared.RunFolder, seed: shared.Seed = 0, as_json: shared.Json = False) -> None:
    """Say how VIX options changed each parameter, and the fit to the index's options."""
    analyse_folder(run, "vix_effect", functools.partial(mb.vix_effect, seed=seed), as_json)


def check(run: shared.RunFolder, as_json: shared.Json = False) -> None:
    """Check a run's priors, its fixed values and its fit to left-out quotes, beside Heston's model."""
    analyse_folder(run, "checks", mb.check, as_json)


def predict(
    run: shared.RunFolder,
    strikes: Annotated[
        str | None, typer.Option(metavar="LEVEL,...", help="The strikes to price, each at every expiry.")
    ] = None,
    expiries: Annotated[
        str | None,
        typer.Option(
            metavar="YEARS|DATE,...", help="The expiries, in years or as dates, such as 0.25,2019-09-20."
        ),
    ] = None,
    portfolio: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.csv",
            help="A portfolio to price, with the columns expiry, strike, type and quantity.",
        ),
    ] = None,
    vix: Vix = None,
    size: Annotated[
        float,
        typer.Option(help="The size of the position for which to give the writer's and the buyer's price."),
    ] = 1.0,
    draws: Annotated[int, typer.Option(help="How many posterior draws to price with.")] = 100,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Price options or a portfolio, with Greeks and 90% intervals."""
    options: dict[str, Any] = {"portfolio": portfolio, "size": size, "draws": draws, "seed": seed}
    options["strikes"] = shared.numbers(strikes, "--strikes") if strikes else None
    options["expiries"] = expiries.split(",") if expiries else None
    analyse_folder(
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
    print_result(result, {"Best first": pd.DataFrame(result["runs"])}, as_json)


def report(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of any run, or of batch or sbc.")],
    figures: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Also write each figure there, and the parameters as CSV and LaTeX."
        ),
    ] = None,
    suffix: Annotated[
        Format | None, typer.Option("--format", help="The file format of those figures; by default pdf.")
    ] = None,
    as_json: shared.Json = False,
) -> None:
    """Write a run's report again, print its conclusions, and export its figures."""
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
        print_result(vars(section), section.tables, as_json, loaded.summary)
        print(f"Wrote {run_folder(run) / 'report.html'}", file=sys.stderr)
    if figures:
        print(f"Wrote into {figures}: {', '.join(written)}", file=sys.stderr)
