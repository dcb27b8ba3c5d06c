"""The `surface` command, and the arguments of every command that reads a chain."""

import functools
import inspect
import re
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from marketron_bayes.errors import InputError
from marketron_bayes.market.options import ReadOptions, Selection

if TYPE_CHECKING:
    from marketron_bayes.market.surface import Surface

Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE", help="An option chain in any layout; several files make one chain."),
]
Vix = Annotated[
    list[Path] | None,
    typer.Option("--vix", metavar="FILE", help="VIX options of the same day; repeat it for several files."),
]

_PANELS: dict[str, tuple[type, dict[str, tuple[Any, str | None, str]]]] = {
    "Reading the chain": (
        ReadOptions,
        {
            "date": (
                str | None,
                "YYYY-MM-DD",
                "The quote date to use, if the file has several or none.",
            ),
            "underlying": (str | None, "SYMBOL", "The underlying to use, if the file has several."),
            "expiry": (
                str | None,
                "YYYY-MM-DD,...",
                "The expiries to keep, or the expiry if the file has none.",
            ),
            "exchange": (str | None, "NAME", "The exchange whose clock and calendar apply, such as XEUR."),
            "columns": (
                list[str] | None,
                "MEANING=HEADER,...",
                "Names columns by header or position, as in strike=K,bid=#4, or the parts of a matrix, as in "
                "strike=rows,T=columns. It can be repeated.",
            ),
            "spot": (float | None, "LEVEL", "The level of the underlying."),
            "rate": (float | None, "DECIMAL", "The interest rate, in place of put-call parity's."),
            "dividend_yield": (
                float | None,
                "DECIMAL",
                "The dividend yield, for expiries that have no forward.",
            ),
            "date_order": (str | None, "dmy|mdy", "How to read dates like 01/02/2024."),
            "decimal_mark": (str | None, "point|comma", "How to read numbers like 1,234."),
            "vol_unit": (str | None, "decimal|percent", "How to read implied vols like 2.5."),
            "use_last": (bool, None, "Let last prices stand in where there is no bid and ask."),
        },
    ),
    "Selecting quotes": (
        Selection,
        {
            "min_maturity": (float, "YEARS", "The shortest maturity."),
            "max_maturity": (float, "YEARS", "The longest maturity."),
            "max_expiries": (int, "N", "How many expiries to keep at most."),
            "min_expiry_gap": (float, "YEARS", "The least distance between expiries."),
            "strikes": (int, "N", "How many strikes to keep in an expiry."),
            "min_sd": (float, "SD", "The lowest strike, in at-the-money standard deviations."),
            "max_sd": (float, "SD", "The highest strike, in the same unit."),
        },
    ),
}


def _is_typed(context: typer.Context, name: str) -> bool:
    """Whether the user gave this flag, even if with its default value."""
    return getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"


def typed_options(context: typer.Context, chain: dict[str, Any]) -> dict[str, Any]:
    """Those of the chain's options that the user gave."""
    return {name: value for name, value in chain.items() if _is_typed(context, name)}


def with_chain_options(command: Callable[..., Any], selection: Selection | None = None) -> Callable[..., Any]:
    """Replace a command's `chain` parameter by the flags of `load_surface`, and pass them in as that dict.

    The selection of a spec given by `--model` stands in for flags that were not typed. `selection` replaces
    the usual defaults.
    """
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=getattr(selection, name, getattr(defaults, name)),
            annotation=Annotated[
                kind,
                typer.Option(
                    f"--{name.replace('_', '-')}", metavar=metavar, help=text, rich_help_panel=panel
                ),
            ],
        )
        for panel, (defaults, options) in _PANELS.items()
        for name, (kind, metavar, text) in options.items()
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> Any:
        chain = {flag.name: arguments.pop(flag.name, flag.default) for flag in flags}
        if isinstance(chain["columns"], list | tuple):
            chain["columns"] = ",".join(chain["columns"]) or None
        context = arguments["context"] if "context" in signature.parameters else arguments.pop("context")
        if arguments.get("model"):
            from marketron_bayes.model.spec import load_spec

            chain |= {
                name: value
                for name, value in load_spec(arguments["model"]).selection.items()
                if not _is_typed(context, name)
            }
        return command(**arguments, chain=chain)

    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for name, parameter in signature.parameters.items() if name != "chain"] + flags
    if "context" not in signature.parameters:
        parameters.append(
            inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
        )
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def as_typed(files: list[Path], chain: dict[str, Any]) -> list[str]:
    """The arguments that read and select the same quotes."""
    arguments = list(map(str, files))
    for defaults, options in _PANELS.values():
        for name in options:
            if chain[name] != getattr(defaults, name):
                arguments.append(
                    f"--{name.replace('_', '-')}" + ("" if chain[name] is True else f"={chain[name]}")
                )
    return arguments


def read_surface(files: list[Path], chain: dict[str, Any]) -> "Surface":
    """Load the surface, and say on stderr what it holds, what was dropped and what to beware of."""
    from marketron_bayes.market.load import load_surface

    return announced(load_surface(files, **chain))


def read_vix(files: list[Path] | None, beside: "Surface") -> "Surface | None":
    """Load the files of `--vix`, if any, and say the same of them."""
    from marketron_bayes.market.load import load_vix_surface

    try:
        return announced(load_vix_surface(files, beside=beside), "future") if files else None
    except InputError as error:
        needs, _, columns = str(error).partition("\n\n")
        flags = set(re.findall(r"--[a-z-]+", str(error))) - {"--vix"}
        route = (
            f" Such flags go to `marketron-bayes surface --vix {shlex.join(map(str, files or []))}`; save what it "
            "prints, and give that file to --vix."
        )
        raise InputError(
            f"In the file of --vix: {needs}{route if flags else ''}\n\n{columns}".rstrip()
        ) from error


def announced(loaded: "Surface", level: str = "spot") -> "Surface":
    """Print a summary of the surface on stderr, and return the surface."""
    count = loaded.quotes["T"].nunique()
    when = loaded.quoted_at + (f" at {loaded.exchange}" if loaded.exchange != type(loaded).exchange else "")
    number = loaded.spot if level == "spot" else loaded.column("forward")[0]
    facts = ", ".join(filter(None, [loaded.underlying, when.strip(), f"{level} {number:.2f}"]))
    lines = [f"{len(loaded)} quotes in {count} {'expiry' if count == 1 else 'expiries'}: {facts}"]
    lines += [f"  dropped {count:>6}  {reason}" for reason, count in loaded.dropped.items()]
    lines += [f"warning: {warning}" for warning in loaded.warnings]
    print("\n".join(lines), file=sys.stderr)
    return loaded


@with_chain_options
def surface(
    context: typer.Context,
    files: Files,
    chain: dict[str, Any],
    vix: Annotated[
        bool,
        typer.Option(
            "--vix",
            help="Read VIX options. By default it keeps 7 expiries, and strikes from -1 to 3 standard deviations.",
        ),
    ] = False,
) -> None:
    """Show how a chain is read: print the selected quotes as CSV, and say what was dropped."""
    from marketron_bayes.market.export import surface_csv
    from marketron_bayes.market.load import load_vix_surface

    if vix:
        loaded = announced(load_vix_surface(files, **typed_options(context, chain)), "future")
    else:
        loaded = read_surface(files, chain)
    sys.stdout.write(surface_csv(loaded))
