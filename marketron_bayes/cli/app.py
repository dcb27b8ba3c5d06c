"""The `marketron-bayes` command: its subcommands, and how errors become exit statuses."""

import sys

import typer

from marketron_bayes.cli.chain import surface
from marketron_bayes.errors import InputError

app = typer.Typer(
    help="Bayesian calibration of the Lean Marketron model to index option chains.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _group() -> None:
    pass


app.command()(surface)


def main() -> None:
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
