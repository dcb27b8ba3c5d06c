import json

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import marketron_bayes as mb
from marketron_bayes.cli.physical import physical
from marketron_bayes.model.history.window import as_history, closes_until, last_years
from marketron_bayes.runs.netcdf import read_tree, write_tree
from marketron_bayes.runs.stored import RUN_VERSION
from marketron_bayes.sampling import checkpoint

TRUTH = mb.Params(sigma0=0.12, alpha=6.0, beta=12.0, mu=15.0, c=0.05, k=1.0, rho=-0.6, fbar=0.0)
DATES = pd.bdate_range(end="2021-03-31", periods=301)
UNTIL = "2021-03-31"


@pytest.fixture(scope="module")
def closes():
    x = mb.simulate_paths(TRUTH, horizon=420 / 365, steps=300, paths=1, seed=0).x
    return pd.Series(100 * np.exp(np.asarray(x)[:, 0]), DATES)


def command(*arguments):
    app = typer.Typer()
    app.command()(physical)
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.fixture(scope="module", autouse=True)
def _short_warm_up():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("marketron_bayes.sampling.adaptation.MAX_ROUNDS", 3)
        patch.setattr("marketron_bayes.sampling.posterior.MAX_MODES", 1)
        yield


@pytest.fixture(scope="module")
def short_run(closes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("physical")
    closes.rename_axis("Date").rename("Close").to_csv(folder / "prices.csv")
    arguments = [folder / "prices.csv", "--until", UNTIL, "--out", folder / "run", "--draws", 40, "--json"]
    return command(*arguments), folder / "run", arguments


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_draws(short_run, tmp_path, monkeypatch):
    _, whole, arguments = short_run
    arguments, atomic = (
        [tmp_path if argument == whole else argument for argument in arguments],
        checkpoint.atomic,
    )

    def interrupting(path):
        if path.stem.endswith("round2-pilot"):
            raise KeyboardInterrupt
        return atomic(path)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "atomic", interrupting)
        assert "--resume" in command(*arguments).stderr
    with pytest.raises(mb.InputError, match="unfinished"):
        mb.load_physical_run(tmp_path)
    with pytest.raises(mb.InputError, match="differs in its carry"):
        command(*arguments, "--resume", "--carry", 0.01)
    assert command(*arguments, "--resume").exit_code == 3 and not (tmp_path / "checkpoint").exists()
    np.testing.assert_array_equal(*(mb.load_physical_run(folder).draws["mu"] for folder in (whole, tmp_path)))
    with pytest.raises(mb.InputError, match="finished run that differs in its seed"):
        command(*arguments, "--resume", "--seed", 1)


def test_too_few_draws_are_written_with_status_3(short_run):
    result, folder, _ = short_run
    assert result.exit_code == 3
    summary = json.loads(result.stdout)
    assert (
        summary == json.loads((folder / "summary.json").read_text()) == mb.load_physical_run(folder).summary
    )
    assert not summary["converged"]
    assert "effective draws" in result.stderr
    assert "cover 1.1 of the 5 years" in result.stderr
    page = (folder / "report.html").read_text()
    assert "FAILED" in page and "Run physical again" not in page
    assert page.count("<img") == 3


def test_the_posterior_holds_the_truth_and_says_what_it_did_not_learn(short_run):
    run = mb.load_physical_run(short_run[1])
    for name, draws in run.draws.items():
        assert draws.shape == (4, 40)
        assert draws.min() < getattr(TRUTH, name) < draws.max(), name
    mb.Params(k=1.0, **run.draws)
    labels = {name: row["label"] for name, row in run.summary["parameters"].items()}
    assert labels["sigma0"] == "identified"
    assert labels["g"] == labels["sigma_z"] == "prior-dominated"
    assert run.summary["filter_error"] < 0.05
    np.testing.assert_array_equal(run.idata.posterior["rho"], run.draws["rho"])


@pytest.mark.slow
def test_a_run_is_replaced_only_on_request(short_run, tmp_path):
    _, folder, arguments = short_run
    with pytest.raises(mb.InputError, match="--overwrite"):
        command(*arguments)
    run = mb.load_physical_run(folder)
    run.summary["warnings"].append("Of the earlier run.")
    run.save(tmp_path)
    assert "earlier run" in (tmp_path / "report.html").read_text()
    run.summary["warnings"].pop()
    with pytest.raises(mb.InputError, match="already holds a run"):
        run.save(tmp_path)
    run.save(tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "marketron-files.json",
        "posterior.nc",
        "report.html",
        "summary.json",
    ]
    assert "earlier run" not in (tmp_path / "report.html").read_text()
    assert mb.load_physical_run(tmp_path).filtered.identical(run.filtered)


def test_a_newer_format_is_refused(short_run, tmp_path):
    tree = read_tree(short_run[1], kind="physical run", version=RUN_VERSION)
    write_tree(tmp_path, tree, kind="physical run", version=RUN_VERSION + 1)
    with pytest.raises(mb.InputError, match="Upgrade"):
        mb.load_physical_run(tmp_path)


def test_the_history_ends_at_zero_on_the_last_close_up_to_until(closes):
    window = last_years(closes_until(closes, "2021-03-28"), 1.0)  # a Sunday
    history = as_history(window, 0.0)
    assert [f"{date:%F}" for date in window.index[[0, -1]]] == ["2020-03-26", "2021-03-26"]
    assert history.x[0] == pytest.approx(np.log(closes["2020-03-26"] / closes["2021-03-26"]))
    assert history.x[-1] == 0
    assert history.dt * (len(history.x) - 1) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda s: s[-50:], {}, "49 returns"),
        (lambda s: s[::2], {}, "Give daily closes"),
        (lambda s: s.drop(s.index[100:130]), {}, "no close between"),
        (lambda s: s * 0 + 5, {}, "repeat the one before"),
        (lambda s: s[:-30], {}, "reaches that day"),
        (lambda s: s, {"years": -1}, "years must"),
        (lambda s: s, {"carry": 2.0}, "as a fraction"),
        (lambda s: s, {"draws": 3}, "draws must"),
        (lambda s: s, {"seed": -1}, "seed must"),
        (lambda s: s, {"target_accept": 1.0}, "target-accept must"),
    ],
)
def test_bad_input_is_refused(closes, change, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.estimate_physical(change(closes), until=UNTIL, **options)


@pytest.mark.slow
def test_five_real_years_converge_with_a_leverage_effect(shared, monkeypatch):
    monkeypatch.setattr("marketron_bayes.sampling.adaptation.MAX_ROUNDS", 8)
    run = mb.estimate_physical(shared / "data/history/spx_close_2000_2024.csv", until="2019-06-26")
    assert run.summary["converged"]
    assert run.draws["rho"].max() < 0
