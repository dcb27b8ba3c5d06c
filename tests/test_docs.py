import hashlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

README = Path(__file__).resolve().parents[1] / "README.md"
PAGES = [README, *sorted(README.parent.glob("docs/**/*.md"))]
TUTORIAL = README.parent / "docs" / "tutorial.ipynb"


def cells(notebook, kind):
    return [cell for cell in json.loads(notebook.read_bytes())["cells"] if cell["cell_type"] == kind]


def prose(page):
    if page.suffix == ".ipynb":
        return "\n".join("".join(cell["source"]) for cell in cells(page, "markdown"))
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", prose(page), re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere(root):
    links = [
        (page, *link)
        for page in [*PAGES, TUTORIAL, *root.glob("[a-z]*/README.md")]
        for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    ]
    assert links
    for page, name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, name, anchor)


def test_the_readme_leads_to_every_page():
    paths = [page.relative_to(README.parent).as_posix() for page in [*PAGES[1:], TUTORIAL]]
    assert [path for path in paths if f"]({path})" not in prose(README)] == []


def check_tutorial(folder):
    """The outputs in `folder` are of today's code cells, and say what its prose and the README say."""
    notebook = folder / TUTORIAL.name
    code = cells(notebook, "code")
    digest = hashlib.sha256("".join("".join(cell["source"]) for cell in code).encode()).hexdigest()
    assert json.loads(notebook.read_bytes())["metadata"]["code_sha256"] == digest, "run make tutorial"

    shown = {cell["id"]: [output.get("data", {}) for output in cell["outputs"]] for cell in code}
    for cell in code:
        if cell["source"][-1].startswith("mb.plot"):
            assert "image/png" in shown[cell["id"]][0]
    assert (folder / "answers.png").exists()

    text = "".join(
        "".join(output.get("text") or output["data"].get("text/html", ""))
        for cell in code
        for output in cell["outputs"]
    )
    for claim in (
        r"converged: True",
        r"misses the 140 quotes by 0\.2\d vol points \(RMSE\)\. Heston\S* model misses them by 0\.2\d",
        r"The data determine [^.]*mu, rho, c_y[^.]*next to nothing about k",
        r"None shows\. The variance risk premium at 30 days is [23]\.\d",
        r"(conflict|differ) on [^.]*rho",
        r"At 1\.0 years, which the run did not fit, the model misses the market by [12]\.\d+ .* by 0\.\d",
        r"Not settled by this spec\. After a fall of 10%, options expect volatility to stay [78]\.\d points higher",
        r"Driven: volatility relaxes on two time scales, of 1[5-7] days \(.*?\) and [89]\.\d months",
        r"Undetermined: these quotes cannot tell whether k = mu",
    ):
        assert re.search(claim, text), claim
    assert not re.search(r"(?<![\w<])/\w+/\w+", text), "a path of the machine that ran it"
    assert notebook.stat().st_size < 500_000


def test_the_tutorial_holds_its_own_output():
    check_tutorial(TUTORIAL.parent)


@pytest.mark.slow
def test_the_tutorial_runs_from_nothing(tmp_path):
    subprocess.run([sys.executable, TUTORIAL.with_name("build_tutorial.py"), "--out", tmp_path], check=True)
    check_tutorial(tmp_path)


@pytest.fixture(scope="module")
def desk(root, shared, tmp_path_factory):
    """A folder with the files that the manual assumes, and the run that the README makes."""
    folder, data = tmp_path_factory.mktemp("desk"), shared / "data"
    shutil.copy(data / "cboe_datashop/spxw_2019-06-26_volkit.csv", folder / "chain.csv")
    shutil.copy(data / "history/spx_close_2000_2024.csv", folder / "closes.csv")
    shutil.copytree(root / "models", folder / "models")
    (folder / "chains").mkdir()
    for name in ("spx_2017-05-19.csv", "spx_2023-02-15.csv"):
        shutil.copy(data / "gatheral" / name, folder / "chains")
    (folder / "book.csv").write_text(blocks(root / "docs/predict.md", "csv")[0])
    for line in commands(README):
        execute(line, folder)
    return folder


def commands(page):
    lines = (line.split("#")[0].strip() for block in blocks(page, "sh") for line in block.splitlines())
    return [line for line in lines if line.startswith("marketron-bayes")]


def execute(line, folder):
    done = subprocess.run(
        line.replace("marketron-bayes", f'"{sys.executable}" -m marketron_bayes', 1),
        shell=True,
        cwd=folder,
        capture_output=True,
        text=True,
    )
    print("$", line, done.stderr, done.stdout, sep="\n")
    assert done.returncode == 0, line


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page) or blocks(page, "python")], ids=lambda page: page.stem
)
def test_a_page_runs_as_written(page, desk, tmp_path):
    folder = shutil.copytree(desk, tmp_path / "desk")
    for line in commands(page):
        if line not in commands(README):
            execute(line, folder)
    subprocess.run([sys.executable, "-c", "\n".join(blocks(page, "python"))], cwd=folder, check=True)
