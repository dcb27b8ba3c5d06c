"""One self-contained HTML page from sections of words, tables and figures."""

import base64
import dataclasses
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from marketron_bayes.report.tables import is_numeric, readable

BLUE, ORANGE, GREEN, RED, GREY = "#1f5fa8", "#d9771e", "#2e8b57", "#b3261e", "#8a8f98"
SCREEN_WIDTHS = (320, 360, 420, 540, 720, 900, 1130)  # in CSS pixels; the last is that of the whole page
CHARACTER_PIXELS, CELL_PADDING_PIXELS, MARGIN_PIXELS = 9, 12, 48  # in a wide font, and with a scroll bar


@dataclasses.dataclass(frozen=True, kw_only=True)
class Section:
    """A part of a page, which `registry` gives its figures. Tables and figures are keyed by their captions."""

    title: str
    conclusion: Sequence[str]
    warnings: Sequence[str] = ()
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    figures: dict[str, Callable[[], Figure]] = dataclasses.field(default_factory=dict)
    advice: str = ""
    command: str = ""  # that follows the advice
    name: str = ""  # in the registry, and in links


class Answer(NamedTuple):
    section: str
    question: str
    line: str


class Opening(NamedTuple):
    """What stands above the sections."""

    alarm: str = ""
    answers: Sequence[Answer] = ()
    figures: Mapping[str, Callable[[], Figure]] = {}


def panels(count: int, *, columns: int = 3, width: float = 10.0, height: float = 2.6) -> tuple[Figure, list]:
    """A figure with `count` axes in rows of `columns`. It needs no display and no pyplot state."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(width, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
    return figure, axes


def shade(axis: Axes, x: Any, band: Mapping[str, Any], colour: str, label: str | None = None) -> None:
    """A median line within its interval."""
    lower, median, upper = (np.array(band[name], dtype=float) for name in ("lower", "median", "upper"))
    axis.fill_between(x, lower, upper, color=colour, alpha=0.25, lw=0)
    axis.plot(x, median, color=colour, lw=1.4, label=label)


def log_x(axis: Axes) -> None:
    """A logarithmic x axis labelled with plain numbers."""
    axis.set_xscale("log")
    low, high = axis.dataLim.intervalx
    subs = (1,) if high > 150 * low else (1, 3) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
    axis.xaxis.set_major_locator(
        ticker.LogLocator(subs=subs, numticks=6) if high > 2 * low else ticker.MaxNLocator(4)
    )
    axis.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.xaxis.set_minor_locator(ticker.NullLocator())


def cell(value: object) -> str:
    """A table entry as text: floats to four significant figures, six in the thousands, missing values blank."""
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and 1000 <= abs(value) < 1e7:
        return f"{value:.6g}" if abs(value) < 1e5 else f"{value:.0f}"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.set_dpi(100)
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})  # `savefig` would draw it twice
    return base64.b64encode(buffer.getvalue()).decode()


def _without_repeats(sections: Sequence[Section]) -> list[Section]:
    """A paragraph or a warning stays only where it first stands."""
    said: set[str] = set()

    def fresh(texts: Sequence[str]) -> list[str]:
        new = [text for text in dict.fromkeys(texts) if text not in said]
        said.update(new)
        return new

    return [
        dataclasses.replace(section, conclusion=fresh(section.conclusion), warnings=fresh(section.warnings))
        for section in sections
    ]


def _alignments(table: pd.DataFrame) -> list[str]:
    return ["number" if len(table) and is_numeric(table[column]) else "text" for column in table]


def _width_class(table: pd.DataFrame) -> str:
    """The narrowest of SCREEN_WIDTHS that holds a table once its words wrap. Narrower screens stack its rows."""
    longest_words = [
        max((len(word) for text in (column, *table[column]) for word in text.split()), default=0)
        for column in table
    ]
    needed = sum(CHARACTER_PIXELS * length + CELL_PADDING_PIXELS for length in longest_words) + MARGIN_PIXELS
    return f"needs-{next((width for width in SCREEN_WIDTHS if needed <= width), 'more')}"


def render(title: str, subtitle: str, sections: Sequence[Section], opening: Opening | None = None) -> str:
    """The page. All text is escaped, so words from a user's file stay words."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    environment.filters.update(png=_png, readable=readable, alignments=_alignments, width_class=_width_class)
    environment.globals["screen_widths"] = SCREEN_WIDTHS
    sections = _without_repeats(sections)
    cautions = {section.name: len(section.warnings) for section in sections}
    with rc_context({"axes.titley": 1.0}):  # placing a title by itself measures every tick again
        return environment.get_template("page.html").render(
            title=title, subtitle=subtitle, sections=sections, opening=opening or Opening(), cautions=cautions
        )
