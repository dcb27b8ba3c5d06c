"""The `marketron-bayes` command: its subcommands, and how errors become exit statuses."""

import sys
from typing import Annotated

import typer

from marketron_bayes import __version__
from marketron_bayes.cli import analyses, chain, fitting, models, physical, studies
from marketron_bayes.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for _panel, _commands in {
    "From a chain": (chain.surface, fitting.fit, fitting.calibrate, studies.batch),
    "From a run": (
        analyses.identify,
        analyses.wedge,
        analyses.agreement,
        analyses.vix_effect,
        analyses.equilibrium,
        analyses.check,
        analyses.predict,
        analyses.compare,
        analyses.report,
    ),
    "Other": (models.models, physical.physical, fitting.simulate, studies.sbc),
}.items():
    for _command in _commands:  # type: ignore[attr-defined]
        app.command(rich_help_panel=_panel)(_command)


@app.callback(invoke_without_command=True)
def _group(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Bayesian calibration of the Lean Marketron model to index option chains."""
    if version:
        print(__version__)
        raise typer.Exit


def main() -> None:
    try:
        app(prog_name="marketron-bayes")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(
            f"error: {error.strerror or error}{f' ({error.filename})' if error.filename else ''}. What was finished "
            "is kept: make room or fix the path, and repeat the command (calibrate and physical with --resume).",
            file=sys.stderr,
        )
        sys.exit(2)
