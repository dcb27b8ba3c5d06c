"""How an object shows in a notebook. The colours are the notebook's own, so that a dark theme works too."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

_WARNING = "border-left: 4px solid #d9771e; padding-left: .6em"


def card(
    title: str,
    paragraphs: Sequence[str],
    warnings: Sequence[str] = (),
    tables: Mapping[str, pd.DataFrame] | None = None,
) -> str:
    """A fragment of HTML. All text is escaped, so words from a user's file stay words."""
    parts = [f"<p><strong>{escape(title)}</strong></p>"] if title else []
    parts += [f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs]
    parts += [f'<p style="{_WARNING}">{escape(warning)}</p>' for warning in dict.fromkeys(warnings)]
    for caption, table in (tables or {}).items():
        parts += [f"<p><em>{escape(caption)}</em></p>", table.to_html(index=False, border=0, na_rep="")]
    # These classes keep Jupyter from reading two dollar signs, as in a symbol, as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"
