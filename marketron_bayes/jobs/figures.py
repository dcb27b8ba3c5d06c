"""The figures of any report, for a notebook or a paper."""

import functools
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from marketron_bayes.analysis.study_results import BatchResult, SbcResult
from marketron_bayes.errors import InputError
from marketron_bayes.jobs.run import load_any_run
from marketron_bayes.report import table_files
from marketron_bayes.report.pages import parameter_frame
from marketron_bayes.report.registry import PARTS, Subject, drawings, sections_of
from marketron_bayes.report.sections import Tables
from marketron_bayes.runs.folder import SHORT_WRITE_SECONDS, locked
from marketron_bayes.runs.output_folder import OutputFolder
from marketron_bayes.runs.recognition import POSTERIOR_FILE, STUDY_FILE
from marketron_bayes.runs.results import Result, as_result
from marketron_bayes.runs.stored import Calibration, Stored

# The command that computes a figure's data, where that is not simply the name of its analysis.
COMMANDS = {"profiles": "identify --profiles", "geodesic": "identify --mbam"}
# Journals refuse Type 3 fonts. The fixed salt, and leaving out the date, make two exports the very same file.
FOR_PRINT: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "marketron-bayes"}
UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def plot(run: Stored | Mapping[str, Any] | str | Path, name: str, *, mode: int = 1) -> Figure:
    """A figure of a report, newly drawn in the current Matplotlib style. docs/api.md lists the names.

    Args:
        run: A calibration or a physical run; the result of an analysis, of `batch` or of `sbc`; or a folder.
        name: As in `smiles`. An unknown name is answered with those that `run` has.
        mode: For the figures that show one mode: which, counting from 1 by weight.

    Returns:
        A Matplotlib figure, which can be restyled and saved.

    Example:
        >>> import marketron_bayes as mb
        >>> figure = mb.plot("my-run", "smiles")
        >>> len(figure.axes)  # one panel for each expiry
        3
        >>> figure.savefig("smiles.pdf")
    """
    if isinstance(run, str | Path):
        subject = open_folder(Path(run))
    elif isinstance(run, Stored):
        subject = run
    elif isinstance(run, Mapping):
        subject = as_result(run)
    else:
        raise InputError(f"plot needs a run, a result or a folder, not {type(run).__name__}.")
    available = list(drawings(subject))
    if not (found := [drawing for drawing in available if drawing.name == name]):
        names = ", ".join(dict.fromkeys(drawing.name for drawing in available)) or "none"
        raise InputError(f"There is no figure {name!r} here.{_remedy(subject, name)} There are: {names}.")
    if mode not in range(1, len(found) + 1):
        raise InputError(f"The figure {name} has {len(found)} to choose from here, so mode cannot be {mode}.")
    figure = found[mode - 1].draw()
    # A notebook shows a figure by itself only once pyplot has made one.
    figure._repr_png_ = functools.partial(_png, figure)  # type: ignore[attr-defined]
    return figure


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def _remedy(subject: Subject, name: str) -> str:
    analyses = [
        key
        for key, part in PARTS.items()
        if name in part.figures and part.section and issubclass(part.of, Result)
    ]
    if analyses and isinstance(subject, Calibration):
        return f" Run {COMMANDS.get(name, analyses[0])} first."
    return ""


def open_folder(folder: Path) -> Subject:
    """A run of either kind, or the result of a study."""
    if (folder / POSTERIOR_FILE).exists() or not (folder / STUDY_FILE).exists():
        return load_any_run(folder)
    try:
        if OutputFolder(folder).holds("sbc.json"):
            return SbcResult(json.loads((folder / "sbc.json").read_text(encoding="utf-8")))
        table = pd.read_csv(folder / "table.csv", converters={"note": str})
        return BatchResult(dates=json.loads((folder / "dates.json").read_text(encoding="utf-8")), table=table)
    except (OSError, ValueError) as error:
        raise InputError(f"The study in {folder} is unfinished or damaged. Repeat its command.") from error


def _tables_by_section(subject: Subject) -> dict[str, Tables]:
    if isinstance(subject, BatchResult | SbcResult):
        return {
            "study": {name.replace(".", " ").capitalize(): table for name, table in subject.frames().items()}
        }
    return {section.name: section.tables for section in sections_of(subject)}


def export(subject: Subject, folder: Path, suffix: str) -> list[str]:
    """Write every figure and table with its caption, and a run's parameters. Returns the files' names."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --figures a folder.")
    files: dict[str, bytes | str] = {}
    captions = ""
    for drawing in drawings(subject):
        name = drawing.name + (f"_mode_{drawing.mode}" if drawing.mode else "") + f".{suffix}"
        with matplotlib.rc_context(FOR_PRINT), io.BytesIO() as buffer:
            drawing.draw().savefig(buffer, format=suffix, dpi=300, metadata=UNDATED[suffix])
            files[name] = buffer.getvalue()
        captions += f"{name}: {drawing.caption}\n"
    for name, caption, table in table_files.named(_tables_by_section(subject)):
        files |= {f"{name}.csv": table_files.csv(table), f"{name}.tex": table_files.latex(table, caption)}
        captions += f"{name}.csv, {name}.tex: {caption}\n"
    files["captions.txt"] = captions
    if isinstance(subject, Stored):
        table = parameter_frame(subject)
        files["parameters.csv"] = table.to_csv(index=False, lineterminator="\n")
        files["parameters.tex"] = table_files.parameters_latex(table)
    with locked(folder, wait=SHORT_WRITE_SECONDS):
        OutputFolder(folder).write(files)
    return list(files)
