"""The `models` command."""

import sys
from typing import Annotated

import typer

from marketron_bayes.errors import InputError


def models(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="The spec to print, so that you can copy and edit it."),
    ] = None,
) -> None:
    """List the specs (sets of priors and fixed values) that --model takes, or print one."""
    from marketron_bayes.model.spec import named_specs

    specs = named_specs()
    if name is None:
        sys.stdout.writelines(
            f"{each:14}{text.splitlines()[0].removeprefix('# ')}\n" for each, text in specs.items()
        )
    elif name in specs:
        sys.stdout.write(specs[name])
    else:
        raise InputError(f"No spec is named {name!r}. They are {', '.join(specs)}.")
