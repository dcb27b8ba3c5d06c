import html
import re
import shutil
import warnings
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest

import marketron_bayes as mb
from marketron_bayes.report import answers, page, registry
from marketron_bayes.report.pages import report_html
from marketron_bayes.report.tables import readable, rounded


@pytest.fixture(scope="module")
def stored(root):
    """For tests that leave it as it is."""
    return mb.load_run(root / "tests/stored/v1/run")


@pytest.fixture
def undrawn(monkeypatch):
    """Pages without the cost of their figures."""
    monkeypatch.setattr(registry, "figures_of", lambda *_: {})


def test_a_figure_holds_the_data_and_can_be_restyled_and_saved(run, tmp_path):
    figure = mb.plot(run, "smiles")
    shown = np.concatenate([axis.containers[0].lines[0].get_ydata() for axis in figure.axes])
    np.testing.assert_allclose(shown.astype(float), 100 * run.surface.column("iv"))
    figure.axes[0].set_title("Mine")
    figure.savefig(tmp_path / "smiles.svg")
    assert "Mine" in (tmp_path / "smiles.svg").read_text()
    assert mb.plot(run.analyses["equilibrium"], "rate_ratio")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "mode", "message"),
    [
        ("smile", 1, "There are: smiles, residuals, contraction"),
        ("profiles", 1, "Run identify --profiles first"),
        ("densities", 1, "Run predict first"),
        ("pairs", 2, "mode cannot be 2"),
    ],
)
def test_a_missing_figure_says_what_there_is(stored, name, mode, message):
    with pytest.raises(mb.InputError, match=message):
        mb.plot(stored, name, mode=mode)


def test_one_registration_reaches_the_page_plot_and_the_files(
    command, run, run_folder, monkeypatch, tmp_path
):
    def draw(result):
        figure, (axis,) = page.panels(1)
        axis.plot(result["level"])
        return figure

    part = registry.Part(registry.analysis("News"), {"level": registry.Plot("A level.", draw, "level")})
    monkeypatch.setattr(registry, "PARTS", {"news": part})
    run.analyses = {
        "news": {"conclusion": ["Fine."], "warnings": [], "level": [1.0, 3.0], "new_key": 0.123456}
    }
    run.save(run_folder, overwrite=True)
    assert list(mb.plot(run_folder, "level").axes[0].lines[0].get_ydata()) == [1, 3]
    assert command("report", run_folder, "--figures", tmp_path / "paper", "--format", "svg")[0] == 0
    text = (run_folder / "report.html").read_text()
    assert all(piece in text for piece in ("<h2>News</h2>", 'alt="A level."', ">new key<", ">0.123<"))
    assert ET.parse(tmp_path / "paper" / "level.svg").getroot().tag.endswith("svg")
    table = pd.read_csv(tmp_path / "paper" / "parameters.csv").set_index("parameter")
    assert table.loc["mu", "median"] == pytest.approx(np.median(run.params().mu))
    assert (
        r"$\sigma_{0}$ & lognormal$(0.15,\ 0.8)$ & $0.1"
        in (tmp_path / "paper" / "parameters.tex").read_text()
    )


def test_a_part_may_belong_to_some_runs_alone(stored, monkeypatch, undrawn):
    for wanted in (True, False):
        part = registry.PARTS["fit"]._replace(when=lambda _, wanted=wanted: wanted)
        monkeypatch.setattr(registry, "PARTS", {"fit": part})
        text = report_html(stored)
        assert {"How well" in text, "<h2>Fit" in text, bool(list(registry.drawings(stored)))} == {wanted}


def test_the_manual_names_every_figure(root):
    named = set(re.findall(r"`(\w+)`", (root / "docs/api.md").read_text(encoding="utf-8")))
    assert {name for part in registry.PARTS.values() for name in part.figures} <= named


def test_physical_runs_and_studies_have_figures_too(command, root, tmp_path):
    physical = mb.load_physical_run(root / "tests/stored/v1/physical")
    assert len(mb.plot(physical, "states").axes[0].lines[0].get_xdata()) == 150
    assert list(physical.to_frame()["parameter"]) == list(physical.summary["parameters"])
    assert "Run physical again" in physical._repr_html_()
    study = shutil.copytree(root / "tests/stored/v1/sbc", tmp_path / "sbc")
    assert "unfinished" in command("report", study, "--figures", tmp_path)[2]
    (study / "dates.json").write_text("[]")
    (study / "table.csv").write_text(
        "date,quantity,mode,median,lower,upper,converged,note\n"
        "2024-01-02,wedge_today,0,0.1,0,0.2,True,\n2024-01-09,wedge_today,0,0.3,0.1,0.4,False,\n"
    )
    assert command("report", study, "--figures", tmp_path / "paper")[0] == 0
    assert [path.read_bytes()[:4] for path in tmp_path.glob("paper/*.pdf")] == [b"%PDF"]
    figure = mb.plot(study, "wedge_through_time")
    assert list(figure.axes[0].lines[0].get_ydata()) == [0.1, 0.3]
    assert figure.get_supxlabel() == "2024-01-02 to 2024-01-09"


def test_the_page_opens_with_its_answers_and_says_nothing_twice(run, undrawn):
    run.summary["warnings"].append("Mind the gap.")
    run.analyses["checks"]["warnings"].append("Mind the gap.")
    run.analyses["unregistered"] = {"conclusion": ["A novelty."], "warnings": []}
    del run.analyses["equilibrium"]
    text = html.unescape(report_html(run))
    fit, determined, wedge, equilibrium = re.findall("<dd>(.*)</dd>", text.split("<section")[0])
    assert f"{run.summary['rmse_vol_points']:.2f} vol points" in fit and "determine sigma0" in determined
    assert f"{run.analyses['wedge']['median'][0]:.2f}" in wedge and "Not computed" in equilibrium
    paragraphs = re.findall("<p[^>]*>(.*?)</p>", text)
    assert {"Mind the gap.", "A novelty."} <= set(paragraphs) and len(set(paragraphs)) == len(paragraphs)
    headers = re.findall("<th[^>]*>(.*?)</th>", text)
    assert "R-hat" in headers and not [header for header in headers if "_" in header]
    assert set(re.findall('href="#(.*?)"', text)) <= set(re.findall('id="(.*?)"', text))
    run.summary["converged"] = False
    assert "FAILED" in report_html(run).split("<dl>")[0]


@pytest.mark.parametrize(
    ("unseen", "sharpe", "lower", "opening", "ending"),
    [
        ({}, {}, 0.1, "Yes", "0.10 to 0.30)."),
        ({}, {}, -0.1, "None shows", "-0.10 to 0.30)."),
        ({"c": False}, {}, 0.1, "Undetermined", "the prior of c."),
        ({}, {"physical": 9.0}, 0.1, "Undetermined", "an implausible physical Sharpe ratio."),
    ],
)
def test_a_wedge_is_claimed_only_where_the_data_speak(
    stored, monkeypatch, unseen, sharpe, lower, opening, ending
):
    monkeypatch.setattr(answers, "unseen_flow", lambda _: unseen)
    band = {"median": [0.2], "lower": [lower], "upper": [0.3], "implausible_sharpe": sharpe}
    monkeypatch.setitem(stored.analyses, "wedge", band)
    monkeypatch.setitem(stored.summary, "converged", True)
    assert answers.wedge(stored).startswith(opening) and answers.wedge(stored).endswith(ending)
    monkeypatch.setitem(stored.summary, "converged", False)
    assert answers.wedge(stored).startswith("Undetermined")


def test_numbers_have_the_digits_of_their_uncertainty():
    rows = [("c_x", 0.0902347, 0.0701, 0.10612, 845.2), ("beta", 1234.56, 801.2, 2500.0, float("nan"))]
    table = pd.DataFrame(rows, columns=["parameter", "median", "lower", "upper", "ess_bulk"])
    assert readable(table).to_dict("split", index=False) == {
        "columns": ["parameter", "median", "5%", "95%", "bulk ESS"],
        "data": [["c_x", "0.090", "0.070", "0.106", "845"], ["beta", "1235", "801", "2500", ""]],
    }
    assert rounded(15.2, 0.31, 74.4) == ["15", "0.31", "74"] and rounded(15.2, -0.31, 74.4)[1] == "0"
    assert readable(readable(table)).equals(readable(table))


def test_a_notebook_shows_verdicts_and_contents(run):
    assert "FAILED" in run._repr_html_()
    run.summary["converged"] = True
    shown = run._repr_html_()
    assert all(piece in shown for piece in ("The run converged", "Is there a wedge?", "<td>sigma0</td>"))
    surface = mb.Surface(quotes=run.surface.quotes, spot=100.0, underlying="<b>", warnings=("Stale <i>.",))
    shown = surface._repr_html_()
    assert shown.count("<tr>") == 3 and "30 quotes in 3 expiries" in shown
    assert "Stale" in shown and "<b>" not in shown and "<i>" not in shown


def test_quotes_carry_their_coordinates_in_a_run_that_was_stored_without(run):
    with warnings.catch_warnings(action="ignore"):
        views = run.idata, run.to_idata(mode=1)
    for idata in views:
        for group in ("model_vols", "log_likelihood", "posterior_predictive", "observed_data"):
            for name, column in (("expiry", "expiry"), ("strike", "strike"), ("maturity", "T")):
                assert list(idata[group]["iv"].coords[name].to_numpy()) == list(run.surface.quotes[column])
    assert {"expiry", "strike", "T"} <= set(run.idata["constant_data"].data_vars)
