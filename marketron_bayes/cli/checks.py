"""The commands that set quotes beside a prior, or beside a run that has not seen them."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import marketron_bayes as mb
from marketron_bayes.cli import shared
from marketron_bayes.cli.analyses import Format, analyse_folder, print_result
from marketron_bayes.cli.chain import Files, announced, read_surface, typed_options, with_chain_options
from marketron_bayes.errors import InputError
from marketron_bayes.market.options import SCORING_SELECTION


@with_chain_options
def prior_check(
    files: Files,
    chain: dict[str, Any],
    model: shared.Model = None,
    physical_run: Annotated[
        Path | None,
        typer.Option(
            metavar="PRUN", help="For the spec staged: the run of physical --signal that gives its dynamics."
        ),
    ] = None,
    draws: Annotated[int, typer.Option(help="How many surfaces to draw from the prior.")] = 400,
    seed: shared.Seed = 0,
    figures: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the figure there, and the table as CSV and LaTeX."),
    ] = None,
    suffix: Annotated[Format | None, typer.Option("--format", help="Of that figure; by default pdf.")] = None,
    as_json: shared.Json = False,
) -> None:
    """Before any sampling, compare the surfaces that a spec's priors predict with the market's."""
    if suffix and not figures:
        raise InputError("--format goes with --figures DIR.")
    surface = read_surface(files, chain)
    from marketron_bayes.jobs.figures import export
    from marketron_bayes.report.registry import sections_of

    result = mb.prior_check(surface, model, physical_run=physical_run, draws=draws, seed=seed)
    print_result(result, sections_of(result)[0].tables, as_json)
    if figures:
        written = export(result, figures, (suffix or Format.pdf).value)
        print(f"Wrote into {figures}: {', '.join(written)}", file=sys.stderr)


def score(
    context: typer.Context,
    run: shared.RunFolder,
    chain: dict[str, Any],
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]",
            help="A chain of the same day or another; by default the run's own longer expiries.",
        ),
    ] = None,
    refit_state: Annotated[
        bool | None,
        typer.Option(
            "--refit-state/--no-refit-state",
            help="Fit today's memory and signal to these quotes; by default only if they are of another time.",
            show_default=False,
        ),
    ] = None,
    draws: Annotated[int, typer.Option(help="Posterior draws to price.")] = 32,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Score a run on quotes that it has not seen, beside Heston's model."""
    from marketron_bayes.market.load import load_scoring_surface

    options = typed_options(context, chain)
    if options and not files:
        raise InputError("The flags that read and select quotes need a FILE. Give one, or leave them out.")

    def scored(loaded: "mb.Run") -> dict[str, Any]:
        quotes = announced(load_scoring_surface(files, options)) if files else None
        return mb.score(loaded, quotes, refit_state=refit_state, draws=draws, seed=seed)

    analyse_folder(run, "score", scored, as_json)


score = with_chain_options(score, SCORING_SELECTION)
