"""The command that scores a run on other quotes."""

from pathlib import Path
from typing import Annotated, Any

import typer

import marketron_bayes as mb
from marketron_bayes.cli import shared
from marketron_bayes.cli.analyses import analyse_folder
from marketron_bayes.cli.chain import announced, typed_options, with_chain_options
from marketron_bayes.errors import InputError
from marketron_bayes.market.options import SCORING_SELECTION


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
