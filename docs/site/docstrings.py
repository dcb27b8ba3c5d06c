"""A Griffe extension that prepares the docstrings for the site's API pages."""

import re
from pathlib import Path
from typing import Any

import griffe

DOCS = Path(__file__).resolve().parents[1]


def as_link(mention: re.Match[str]) -> str:
    return f"[{mention[0]}](../{mention[1]})" if (DOCS / mention[1]).exists() else mention[0]


class ForTheSite(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            # Griffe reads doctests only under the plural heading.
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)
            obj.docstring.value = re.sub(r"\bdocs/([\w/-]+\.md)", as_link, text)
