"""Saying which command has a flag, when a message advises one that the running command lacks.

A run's warnings are stored with it and shown again by other commands, and one reader serves several. So the code
that words a message cannot know which command will print it.
"""

import contextvars
import re
from typing import Any

FLAG = re.compile(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*")
MAKES_THE_RUN = ("calibrate",)
# For each command, the others whose flags its messages may advise.
RELATED = {
    "prior-check": MAKES_THE_RUN,
    "fit": MAKES_THE_RUN,
    "calibrate": ("wedge",),
    "batch": ("calibrate", "wedge"),
    "identify": ("surface", "simulate", *MAKES_THE_RUN),
    "wedge": MAKES_THE_RUN,
    "agreement": MAKES_THE_RUN,
    "vix-effect": MAKES_THE_RUN,
    "equilibrium": MAKES_THE_RUN,
    "check": MAKES_THE_RUN,
    "score": MAKES_THE_RUN,
    "predict": MAKES_THE_RUN,
    "compare": MAKES_THE_RUN,
    "report": (*MAKES_THE_RUN, "wedge"),
}
HOW_TO_USE = {
    "surface": "; save what it prints, and give that file to --quotes",
    "simulate": "; give the chain that it makes to --quotes",
}


class Flags:
    """The flags of every command in a Click `group`, seen from the one that is `running`."""

    def __init__(self, group: Any, running: str) -> None:
        self.running, self.related = running, RELATED.get(running, ())
        self.of = {
            name: {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
            | {"--help"}
            for name, command in group.commands.items()
        }

    def lacking(self, message: str) -> list[str]:
        """The flags in `message` that belong neither to the running command nor to one that it says to run."""
        told = [
            name
            for name in self.of
            if re.search(
                rf"marketron-bayes {name}\b|(?<![\w-]){name} (again )?(with |without )?--", message, re.I
            )
        ]
        known = set().union(*(self.of[name] for name in (self.running, *told)))
        return [flag for flag in dict.fromkeys(FLAG.findall(message)) if flag not in known]

    def explained(self, message: str) -> str:
        """`message`, followed by the command that has each flag which the running one lacks."""
        lacking = self.lacking(message)
        for other in self.related:
            if found := [flag for flag in lacking if flag in self.of[other]]:
                verb = "is an option" if len(found) == 1 else "are options"
                message += (
                    f" ({' and '.join(found)} {verb} of marketron-bayes {other}{HOW_TO_USE.get(other, '')}.)"
                )
                lacking = [flag for flag in lacking if flag not in found]
        return message


RUNNING: contextvars.ContextVar[Flags | None] = contextvars.ContextVar("RUNNING", default=None)


def explained(message: str) -> str:
    """`message` as the running command should print it."""
    flags = RUNNING.get()
    return flags.explained(message) if flags else message


def made_by(command: str) -> None:
    """Name the command that made the run whose messages follow, if it is not `calibrate`."""
    if flags := RUNNING.get():
        flags.related = (command, *flags.related)


def can_resume() -> bool:
    flags = RUNNING.get()
    return flags is not None and "--resume" in flags.of[flags.running]
