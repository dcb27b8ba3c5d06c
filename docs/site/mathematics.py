"""A MkDocs hook that turns the pages' LaTeX into MathML, which browsers draw without any script or web font."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2])
        known = latex.replace(
            "{aligned}", "{align*}"
        )  # Git hosts draw the first, and the converter the second
        mathml = convert(known, display="block" if tag == "div" else "inline")
        # The converter passes a command that it does not know through as text.
        if unknown := re.search(r">(\\\w+|&)<", mathml):
            raise PluginError(f"{page.file.src_uri}: {unknown[1]} cannot be turned into MathML, in {latex}")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(as_mathml, content)
