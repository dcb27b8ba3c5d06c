"""The examples in the docstrings of the public loaders, and the one in the manual, run as written."""

import doctest
import re

import pytest

import marketron_bayes as mb


@pytest.mark.parametrize("name", ["load_surface", "load_vix_surface", "load_closes", "Surface"])
def test_example(name):
    example = doctest.DocTestParser().get_doctest(getattr(mb, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_manuals_conversion_to_the_plain_layout(root, capsys):
    section = (root / "docs/chains.md").read_text(encoding="utf-8").partition("### The plain layout")[2]
    code, printed = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", section, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out == printed
