"""Arguments that several commands take, and how results are printed."""

import enum
import sys
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from marketron_bayes.cli.remedies import explained
from marketron_bayes.errors import InputError
from marketron_bayes.storage import to_json

if TYPE_CHECKING:
    from marketron_bayes.dynamics.params import Params

DIAGNOSTICS_FAILED = 3
Sampler = enum.StrEnum("Sampler", "emulator nuts")
PhysicalMode = enum.StrEnum("PhysicalMode", "fixed cut joint")


def _checked_seed(seed: int) -> int:
    if seed < 0:
        raise InputError(f"--seed must be a whole number of at least 0, not {seed}.")
    return seed


RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a calibration.")]
Out = Annotated[Path, typer.Option(help="The folder to write to.")]
Model = Annotated[
    Path | None,
    typer.Option(
        metavar="NAME|SPEC.toml",
        help="The spec of priors and fixed values, by name or as a file. Use index for an equity index. By default it "
        "is the paper's model.",
    ),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.", callback=_checked_seed)]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Resume = Annotated[
    bool,
    typer.Option(
        "--resume", help="Continue an interrupted run in that folder, or extend it with more --draws."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a run in that folder.")]
Draws = Annotated[
    int | None,
    typer.Option(
        help="How many draws each Markov chain makes; by default 250, and up to 2,000 until they converge."
    ),
]
WhichSampler = Annotated[
    Sampler,
    typer.Option(
        help="emulator runs NUTS on a fast imitation of the pricer, and corrects each draw with the PDE. nuts uses the "
        "PDE's own gradient, and is far slower."
    ),
]
TargetAccept = Annotated[
    float, typer.Option(help="The sampler's acceptance rate. Raise it towards 1 if draws diverge.")
]
Physical = Annotated[
    PhysicalMode | None,
    typer.Option(
        help="How to treat the parameters that the paper takes from history (the P-block). Without closes, fixed holds "
        "them at their values, cut gives them priors that the options do not update, and joint gives them priors "
        "that the options do update. With closes, fixed samples two separate posteriors, cut takes the P-block from "
        "the closes, and joint samples one posterior from both."
    ),
]
Closes = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The underlying's daily closes, with which to compare the options."),
]
Years = Annotated[float | None, typer.Option(help="How many years of the closes to use; by default 5.")]
Carry = Annotated[
    float | None,
    typer.Option(
        help="The mean interest rate less dividend yield over those years, such as 0.01; by default 0."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A Dask scheduler to use; by default a local cluster starts."),
]
Workers = Annotated[
    int | None,
    typer.Option(
        help="The size of the local cluster; by default one worker for each core, if memory allows."
    ),
]


def show(result: Mapping[str, Any], tables: Mapping[str, Any], as_json: bool, whole: Any = None) -> None:
    """Print a result's words and tables, or its JSON (`whole`, if given). Warnings go to stderr either way."""
    from marketron_bayes.report.page import cell

    if as_json:
        sys.stdout.write(to_json(result if whole is None else whole))
    else:
        paragraphs = [
            textwrap.fill(explained(paragraph), 100, break_on_hyphens=False)
            for paragraph in result["conclusion"]
        ]
        paragraphs += [
            f"{caption}\n{table.map(cell).to_string(index=False)}" for caption, table in tables.items()
        ]
        print("\n\n".join(paragraphs), flush=True)
    for warning in result["warnings"]:
        print(f"warning: {explained(warning)}", file=sys.stderr)
    if result.get("command") and not as_json:
        print(f"\n{result['advice']}\n{result['command']}")


def numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError as error:
        raise InputError(f"{flag} takes numbers between commas, as in 0.1,0.25; not {text!r}.") from error


def parse_params(texts: Sequence[str], flag: str) -> "Params":
    """From `NAME=VALUE,...`, or from TOML files whose parameters are numbers. Later ones win."""
    from marketron_bayes.dynamics.parameter_table import Q_BLOCK
    from marketron_bayes.dynamics.params import NAMES, Params
    from marketron_bayes.model.spec import load_spec

    values: dict[str, Any] = {}
    for text in texts:
        if "=" not in text:
            values |= {
                name: value for name, value in load_spec(text).parameters.items() if isinstance(value, float)
            }
            continue
        for name, _, value in (part.partition("=") for part in text.split(",")):
            if name.strip() not in NAMES:
                raise InputError(
                    f"{flag} names {name!r}, which is no parameter. They are {', '.join(NAMES)}."
                )
            values[name.strip()] = value
    if missing := [name for name in Q_BLOCK if name not in values]:
        raise InputError(
            f"{flag} lacks {', '.join(missing)}. Write, say, sigma0=0.11,alpha=7,beta=20,mu=8,c=0.02,k=2."
        )
    return Params(**{name: value for name, value in values.items() if name in NAMES})
