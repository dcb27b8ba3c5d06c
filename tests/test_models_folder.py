"""The folder models/ agrees with the package, and with the paper."""

import importlib
import operator
import re
import tomllib

import pytest

import marketron_bayes as mb
from marketron_bayes.model.spec import named_specs


@pytest.fixture(scope="module")
def page(root):
    return (root / "models" / "README.md").read_text(encoding="utf-8")


def test_the_files_are_plain_copies_of_the_packages_specs(root):
    files = list((root / "models").glob("*.toml"))
    assert not [file for file in files if file.is_symlink()]
    copies = {file.stem: file.read_text(encoding="utf-8") for file in files}
    assert copies == named_specs(), "copy marketron_bayes/model/specs/*.toml to models/"


def test_the_page_compares_every_spec(page):
    assert sorted(re.findall(r"^\| \[`(\w+)`\]\(\1\.toml\)", page, re.M)) == sorted(named_specs())


def test_the_code_that_the_page_names_is_defined_in_the_file_that_it_links(page):
    links = re.findall(r"\[`([\w.]+)`\]\(\.\./(marketron_bayes/[\w/]+)\.py\)", page)
    assert len(links) == page.count("](../marketron_bayes/") > 0
    for name, path in links:
        module = importlib.import_module(path.replace("/", "."))
        assert operator.attrgetter(name)(module).__module__ == module.__name__, name


def test_the_page_accounts_for_every_labelled_equation_of_the_paper(page, shared):
    labels = re.findall(r"\\label\{(eq:[^}]+)\}", (shared / "paper.tex").read_text(encoding="utf-8"))
    assert set(re.findall(r"`(eq:[^`]+)`", page)) == set(labels)


def test_the_citation_has_the_packages_name_and_version(root):
    citation = (root / "CITATION.cff").read_text(encoding="utf-8").splitlines()
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert {f"title: {project['name']}", f"version: {mb.__version__}"} <= set(citation)
