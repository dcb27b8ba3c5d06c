"""The example in the manual's page on chains runs as written."""

import re


def test_the_manuals_conversion_to_the_plain_layout(root, capsys):
    section = (root / "docs/chains.md").read_text(encoding="utf-8").partition("### The plain layout")[2]
    code, printed = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", section, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out == printed
