"""A Griffe extension that prepares the docstrings for the site's API pages."""

import re
from typing import Any

import griffe


class ForTheSite(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            # Griffe reads doctests only under the plural heading.
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)
            obj.docstring.value = re.sub(r"\bdocs/([\w/-]+\.md)", r"[\g<0>](../\1)", text)
