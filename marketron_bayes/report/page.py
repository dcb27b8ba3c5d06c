"""One self-contained HTML page from sections of words, tables and figures."""

import base64
import dataclasses
import io
from collections.abc import Sequence

import jinja2
import pandas as pd
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, RED, GREY = "#1f5fa8", "#d9771e", "#2e8b57", "#b3261e", "#8a8f98"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Section:
    """A part of a page, shown in the order of these fields. Tables and figures are keyed by their captions."""

    title: str
    conclusion: Sequence[str]
    warnings: Sequence[str] = ()
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    figures: dict[str, Figure] = dataclasses.field(default_factory=dict)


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


def cell(value: object) -> str:
    """A table entry as text: floats to four significant figures, missing values blank."""
    if value is None or (isinstance(value, float) and value != value):
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    """The page. All text is escaped, so words from a user's file stay words."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    environment.filters.update(png=_png, cell=cell)
    return environment.get_template("page.html").render(title=title, subtitle=subtitle, sections=sections)
