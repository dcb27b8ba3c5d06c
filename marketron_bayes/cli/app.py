"""The `marketron-bayes` command: its subcommands, and how errors become exit statuses."""

import os
import sys
from typing import Annotated

import typer

from marketron_bayes import __version__
from marketron_bayes.cli import analyses, chain, checks, fitting, models, physical, remedies, studies
from marketron_bayes.errors import InputError

BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for _panel, _commands in {
    "Start from an option chain": (
        chain.surface,
        checks.prior_check,
        fitting.fit,
        fitting.calibrate,
        studies.batch,
    ),
    "Ask a finished run": (
        analyses.identify,
        analyses.wedge,
        analyses.agreement,
        analyses.vix_effect,
        analyses.equilibrium,
        analyses.check,
        checks.score,
        analyses.predict,
        analyses.compare,
        analyses.report,
    ),
    "Specs, closes and simulations": (models.models, physical.physical, fitting.simulate, studies.sbc),
}.items():
    for _command in _commands:  # type: ignore[attr-defined]
        app.command(rich_help_panel=_panel)(_command)


@app.callback(invoke_without_command=True)
def _group(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Bayesian calibration of the Lean Marketron model to index option chains.

    Start with: marketron-bayes calibrate chain.csv --model index --out run

    Then open run/report.html. Each command has its own --help.
    """
    if version:
        print(__version__)
        raise typer.Exit
    if context.invoked_subcommand:
        remedies.RUNNING.set(remedies.Flags(context.command, context.invoked_subcommand))


def main() -> None:
    # This must precede NumPy's import, and worker processes inherit it. `parallel.one_blas_thread` says why.
    for name in BLAS_THREADS:
        os.environ.setdefault(name, "1")
    try:
        app(prog_name="marketron-bayes")
        return
    except InputError as error:
        message = remedies.explained(str(error))
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        message = f"{error.strerror or error}{where}. What was finished is kept: make room or fix the path, {_repeat()}"
    except MemoryError:
        message = (
            "There is not enough memory. If an input file is large, split it by date or by underlying. Otherwise "
            f"free some memory, {_repeat()}"
        )
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)


def _repeat() -> str:
    return "and repeat the command with --resume." if remedies.can_resume() else "and repeat the command."
