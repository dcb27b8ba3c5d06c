"""The report's tables as CSV and LaTeX, its account of its inputs, and its layout in a browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import marketron_bayes as mb
from marketron_bayes.jobs import figures
from marketron_bayes.report import registry, table_files
from marketron_bayes.report.pages import report_html
from marketron_bayes.report.provenance import spec_in_words
from marketron_bayes.report.tables import interval


@pytest.fixture(autouse=True)
def _undrawn(monkeypatch):
    """Pages and exports without the cost of their figures."""
    monkeypatch.setattr(registry, "figures_of", lambda *_: {})
    monkeypatch.setattr(figures, "drawings", lambda _: [])


@pytest.mark.parametrize("stored", ["v1/run", "v2/joint", "v1/physical"])
def test_every_table_of_the_page_is_written_in_both_forms(stored, root, tmp_path):
    run = figures.open_folder(root / "tests/stored" / stored)
    figures.export(run, tmp_path, "pdf")
    shown = re.findall(
        r"<figcaption>(.*?)</figcaption><div[^>]*><table.*?>(.*?)</table>", report_html(run), re.S
    )
    listed = re.findall(r"^(\w+)\.csv, \1\.tex: (.*)", (tmp_path / "captions.txt").read_text(), re.M)
    assert shown and [caption for _, caption in listed] == [html.unescape(caption) for caption, _ in shown]
    for (name, _), (_, body) in zip(listed, shown, strict=True):
        rows = (tmp_path / f"{name}.tex").read_text().split(r"\toprule")[1].split(r" \\")[:-1]
        assert len(pd.read_csv(tmp_path / f"{name}.csv")) + 1 == len(rows) == body.count("<tr>")
        assert {len(re.findall(r"(?<!\\)&", row)) + 1 for row in rows} == {body.count("<th ")}
        assert not re.search(r"(?<!\\)[%_#]", re.sub(r"\$[^$]*\$", "", "".join(rows)))
    priors = pd.read_csv(tmp_path / "parameters.csv").set_index("parameter")["prior"]
    assert priors["mu"].startswith("lognormal (median") and priors["alpha"] == "derived"


def test_a_csv_keeps_every_digit_and_latex_escapes_words():
    band = {"median": 0.123456789, "lower": -3e-6, "upper": 0.25}
    table = pd.DataFrame([{"parameter": "c_x", "both": interval(band), "note": "=5% & a_b", "coverage": 0.9}])
    assert table_files.csv(table).splitlines() == [
        "parameter,both: median,both: lower,both: upper,note,coverage",
        "c_x,0.123456789,-3e-06,0.25,'=5% & a_b,0.9",
    ]
    assert r"$c_{x}$ & $0.12\ (0.00,\ 0.25)$ & =5\% \& a\_b & $90\%$ \\" in table_files.latex(
        table, "A caption"
    )


def test_the_parameters_come_with_their_priors_and_diagnostics():
    bounded = mb.Prior(prior="lognormal", median=15.0, sigma=1.0, lower=1.0, upper=150.0)
    rows = [
        (1, "mu", 15.2, 3e-6, 74.4, 1.0042, 845.2, "weak", str(bounded)),
        (2, "beta", 1234.56, 801.2, 2500.0, np.nan, np.nan, "weak", "derived"),
    ]
    columns = ["mode", "parameter", "median", "lower", "upper", "r_hat", "ess_bulk", "label", "prior"]
    text = table_files.parameters_latex(pd.DataFrame(rows, columns=columns))
    prior, ends = r"lognormal$(15,\ 1)$ on $[1,\ 150]$", r"$[3.0 \times 10^{-6},\ 74]$"
    assert rf"1 & $\mu$ & {prior} & $15$ & {ends} & 1.004 & 845 & weak \\" in text
    assert r"2 & $\beta$ & derived & $1235$ & $[801,\ 2500]$ &  &  & weak \\" in text


def test_the_report_names_its_spec_its_source_and_its_underlying(run):
    assert [spec_in_words(mb.load_spec(name)) for name in ("default", "signal", "staged")] == [
        "default",
        "signal",
        "staged",
    ]
    assert (
        spec_in_words(mb.load_spec("index").with_parameters(feedback=0.0))
        == "index, with changes to feedback"
    )
    run.surface = mb.Surface(quotes=run.surface.quotes, spot=100.0, underlying="SPX", source="<chain>.csv")
    run.summary["spec_file"] = "mine.toml"
    opening = report_html(run).split("<dl>")[0]
    assert "Spec: mine.toml (default" in opening and "Underlying: SPX. Source: &lt;chain&gt;.csv." in opening


MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument.documentElement, cells = [...page.querySelectorAll("td")];
    const clipped = cells.filter(cell => cell.getBoundingClientRect().right > page.clientWidth);
    const scrolling = [...page.querySelectorAll("table")].filter(t => t.scrollWidth > t.parentNode.clientWidth);
    return [cells.length, clipped.length + scrolling.length];
  })) }</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_no_column_is_clipped_in_a_browser(root, tmp_path):
    page = html.escape(report_html(mb.load_run(root / "tests/stored/v2/joint")))
    frames = [f'<iframe width="{width}" srcdoc="{page}"></iframe>' for width in (320, 390, 768, 1024, 1280)]
    (tmp_path / "frames.html").write_text("".join([*frames, MEASURE]))
    flags = (
        "--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update"
    )
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    browser = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    done = subprocess.run(
        [*browser, (tmp_path / "frames.html").as_uri()], capture_output=True, text=True, check=True
    )
    counts = json.loads(re.search(r"\[\[.*\]\]", done.stdout)[0])
    assert [(cells > 100, clipped) for cells, clipped in counts] == [(True, 0)] * len(frames)
