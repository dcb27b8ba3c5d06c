"""Knowing the package's own files by their content.

Releases up to 0.2 kept no record of what they wrote, so in their folders a file counts as ours only if both its
name and its content are what those releases wrote.
"""

import json
import re
from pathlib import Path
from typing import Any

POSTERIOR_FILE, SUMMARY_FILE, REPORT_FILE, STUDY_FILE = (
    "posterior.nc",
    "summary.json",
    "report.html",
    "study.json",
)
ANALYSES = "analyses"
ANALYSIS_FILES = tuple(
    f"{ANALYSES}/{name}.json"
    for name in ("agreement", "checks", "equilibrium", "identify", "predict", "vix_effect", "wedge")
)
JSON_KEYS = {
    SUMMARY_FILE: {"converged", "max_r_hat", "warnings"},
    STUDY_FILE: {"format_version", "kind", "seed"},
    "sbc.json": {"passed", "p_value", "replicates", "conclusion"},
    "equilibrium.json": {"conclusion", "warnings", "verdict"},
} | {name: {"format_version"} for name in ANALYSIS_FILES}
PAGE = rb'\s*<!doctype html>\s*<html lang="en">\s*<head>(\s*<meta [^>]*>)*\s*<title>'
OPENINGS = {
    REPORT_FILE: PAGE
    + rb"(Lean Marketron (calibration|through time)|The Marketron under the physical measure|"
    + rb"Simulation-based calibration)</title>",
    "table.csv": rb"date,quantity,mode,median,lower,upper,converged,note\r?\n",
    "dates.json": rb'\[\s*\{\s*"date": "[^"]*",\s*"status": "(converged|unconverged|failed)"',
}
FIGURE_TABLES = {
    "parameters.csv": rb"mode,parameter,median,",
    "parameters.tex": rb"% Needs \\usepackage\{booktabs\}\.\r?\n\\begin\{tabular\}\{r?lrcl\}",
}


def is_posterior_file(path: Path) -> bool:
    """Whether a file is one of our posterior files, whole or damaged. HDF5 is not asked, since damage can hang it."""
    content = _content(path)
    return (
        content.startswith(b"\x89HDF")
        and b"format_version" in content
        and (b"calibration" in content or b"physical run" in content)
    )


def is_page(path: Path, title: str) -> bool:
    """Whether a file is one of our pages with that title."""
    return bool(re.match(PAGE + re.escape(title).encode() + b"</title>", _content(path)))


def released_files(folder: Path) -> list[str]:
    """The names of the files in `folder` that a release up to 0.2 wrote."""
    names = [name for name, keys in JSON_KEYS.items() if keys <= set(_json_object(folder / name))]
    names += [name for name, opening in OPENINGS.items() if re.match(opening, _content(folder / name))]
    return names + [POSTERIOR_FILE] * is_posterior_file(folder / POSTERIOR_FILE) + _exported_figures(folder)


def renamed_analyses(folder: Path) -> list[str]:
    """Results under other names than ours, such as a user's copies. Those releases read them as part of the run."""
    paths = {f"{ANALYSES}/{path.name}": path for path in sorted((folder / ANALYSES).glob("*.json"))}
    return [
        name
        for name, path in paths.items()
        if name not in ANALYSIS_FILES
        and {"format_version", "conclusion", "warnings"} <= set(_json_object(path))
    ]


def _exported_figures(folder: Path) -> list[str]:
    """What `report --figures` wrote. Unlike a user's own figures from Matplotlib, ours carry no date."""
    captioned = re.findall(
        r"^(\w+)\.(?:pdf|svg): ", _content(folder / "captions.txt").decode("latin-1"), re.MULTILINE
    )
    contents = {
        f"{name}.{suffix}": _content(folder / f"{name}.{suffix}")
        for name in captioned
        for suffix in ("pdf", "svg")
    }
    figures = [
        name
        for name, content in contents.items()
        if b"Matplotlib" in content and b"/CreationDate" not in content and b"<dc:date>" not in content
    ]
    tables = [name for name, opening in FIGURE_TABLES.items() if re.match(opening, _content(folder / name))]
    return [*figures, "captions.txt", *tables] if figures else []


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""


def _json_object(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(_content(path))
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}
