"""`physical --signal` and the test of k = mu, on simulated histories whose rates are known."""

import dataclasses
import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import marketron_bayes as mb
from marketron_bayes.analysis.time_scales import evidence, posterior, verdict
from marketron_bayes.jobs import history_input
from marketron_bayes.jobs.estimate_physical import LongRequest, Request
from marketron_bayes.jobs.history_input import HistoryInput, closes_of
from marketron_bayes.market.export import surface_csv
from marketron_bayes.model.history.filter import History
from marketron_bayes.model.long_history.models import LongProblem, Model
from marketron_bayes.model.long_history.window import long_window
from marketron_bayes.model.space import as_params
from marketron_bayes.parallel import SILENT
from marketron_bayes.report import registry
from marketron_bayes.runs.stored import hold_long_history
from marketron_bayes.sampling import importance
from marketron_bayes.sampling.checkpoint import Checkpoint

UNTIL = "2021-03-31"
TRUTH = {"sigma0": 0.13, "tilt": 0.7, "swing": 1.0, "power": 3.0, "mu": 40.0, "rho": -0.85, "sharpe": 0.5}
TRUTH |= {"drive": 1.2, "lean": -0.6, "k": 1.5}


def simulated(days, seed=0, **changes):
    values = Model().space.values(Model().space.unconstrained(TRUTH | changes))
    paths = mb.simulate_paths(as_params(values), horizon=days / 261, steps=8 * days, paths=1, seed=seed)
    dates = pd.bdate_range(end=UNTIL, periods=days + 1, name="date")
    return pd.Series(100 * np.exp(np.asarray(paths.x)[::8, 0]), dates, name="close")


@pytest.fixture(scope="module", autouse=True)
def _less_effort():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posterior, "THINNINGS", (3,))
        patch.setattr(posterior, "MOST_POINTS", 1024)
        patch.setattr(evidence, "FULL", evidence.Effort(60, 256, 0.3, 768))
        patch.setattr(evidence, "QUICK", evidence.Effort(20, 256, 1.0, 256))
        patch.setattr(verdict, "SHARES", (1 / 2,))
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    simulated(3000).to_csv(folder / "closes.csv")
    run = mb.estimate_physical(folder / "closes.csv", until=UNTIL, signal=True, draws=200)
    mb.equilibrium(run)
    run.save(folder / "run")
    return folder


@pytest.fixture
def history(folder):
    return mb.load_physical_run(folder / "run")


def test_the_posterior_covers_the_truth_and_uses_every_close(history):
    assert history.has_signal
    assert history.summary["returns"] == 3000
    for name in ("mu", "k", "rho", "drive", "swing"):
        low, high = np.quantile(history.draws[name], [0.005, 0.995])
        assert low < TRUTH[name] < high, name
    assert history.summary["parameters"]["k"]["upper"] < history.summary["parameters"]["mu"]["lower"] / 3
    low, high = np.quantile(history.couplings["feedback"], [0.005, 0.995])
    assert -0.6 < low < 0 < high < 0.6


def test_couplings_that_rest_on_few_draws_are_warned_of(history):
    assert "rests on 21 effective draws" in posterior.coupling_warnings(21.0)[0]
    collapsed = history.summary["couplings"]["effective_draws"] < posterior.FEWEST_EFFECTIVE_DRAWS
    assert any("with the couplings" in warning for warning in history.summary["warnings"]) == collapsed


def test_the_stored_law_after_the_last_close_is_that_of_the_draws(history):
    assert history.after_close.sizes["date"] == 3001
    last = history.after_close.sel(date=UNTIL)
    for name, drawn in (("memory", history.memory - 1.5), ("signal", history.signal)):
        assert drawn.mean() == pytest.approx(float(last[f"{name}_mean"]), abs=0.25 * drawn.std())
        assert drawn.std() == pytest.approx(float(last[f"{name}_sd"]), rel=0.2)
    correlation = np.corrcoef(history.memory.ravel(), history.signal.ravel())[0, 1]
    assert correlation == pytest.approx(float(last["correlation"]), abs=0.15)


def test_the_slow_part_of_volatility_outlasts_the_fast_one(history):
    medians = history.after_close.sel(level="median")
    slow, fast = (medians[f"{name}_volatility"].to_series().autocorr(40) for name in ("slow", "fast"))
    assert slow > 0.6
    assert abs(fast) < 0.25


def test_no_distribution_of_returns_gives_a_verdict_while_a_rate_is_at_its_prior(root, monkeypatch):
    history = mb.load_physical_run(root / "tests/stored/v3/long_history")
    monkeypatch.setattr(verdict, "long_enough", lambda _: True)
    for row in history.analyses["equilibrium"]["tails"]:  # the stored evidence is reused
        row["verdict"] = "driven"
    for name in ("k", "mu"):
        history.summary["parameters"][name]["label"] = "identified"
    assert mb.equilibrium(history)["verdict"] == "driven"
    history.summary["parameters"]["k"]["label"] = "prior-dominated"
    result = mb.equilibrium(history)
    assert [each["verdict"] for each in (result, *result["tails"])] == ["undetermined"] * 3


def test_two_rates_are_called_driven(history, assert_as_declared):
    result = history.analyses["equilibrium"]
    assert_as_declared(result)
    assert (result["verdict"], result["source"], result["signal_wanted"]) == ("driven", "closes", True)
    assert [row["returns"] for row in result["tails"]] == ["normal", "Student-t"]
    assert len({(row["start"], row["until"]) for row in result["halves"]}) == 2
    assert result["amplitude"]["verdict"] == "violated"
    assert "need the signal" in result["conclusion"][0]
    assert "two time scales" in result["conclusion"][1]
    assert len(result.frames()["by_length"]) == 4


@pytest.mark.slow
def test_equal_rates_are_not_called_driven():
    x = np.log(simulated(2500, mu=9.0, k=9.0).to_numpy())
    found = evidence.rivals(
        LongProblem(Model(), History(x, 1 / 261)), np.random.default_rng(0), evidence.FULL
    )
    rows = [evidence.factors(*each) for each in found.items()]
    assert evidence.joint_verdict(rows) != "driven"
    assert all(abs(row["log_bayes_factor_equal"]) < 2.5 for row in rows)


@pytest.mark.parametrize(
    ("normal", "fat", "expected"),
    [
        ((0, -9, -9), (0, -9, -9), "driven"),
        ((0, -9, -9), (0, -1, -9), "undetermined"),  # the fast factor stood in for jumps
        ((0, -9, -1), (0, -9, -9), "undetermined"),  # the signal is not needed
        ((0, 2, -9), (0, 2, -9), "equilibrium"),
    ],
)
def test_a_verdict_needs_the_signal_and_both_distributions_of_returns(normal, fat, expected):
    def models(logs):
        return evidence.Rivals(*(importance.Weighted(None, None, np.full(100, float(log))) for log in logs))

    rows = [evidence.factors("normal", models(normal)), evidence.factors("Student-t", models(fat))]
    assert evidence.joint_verdict(rows) == expected


def test_the_command_reuses_the_evidence_and_the_report_shows_it(folder, command, monkeypatch):
    monkeypatch.setattr(evidence, "rivals", None)
    status, printed, _ = command("equilibrium", folder / "run", "--tolerance", 2, "--json")
    assert not status
    assert (json.loads(printed)["verdict"], json.loads(printed)["tolerance"]) == ("driven", 2)
    page = (folder / "run" / "report.html").read_text()
    for words in (
        "Driven: volatility relaxes",
        "number of years of closes",
        "The two rates",
        "is the slow one",
    ):
        assert words in page


def test_a_finished_run_is_not_resumed_as_another_model(folder):
    options = {"until": UNTIL, "out": folder / "run", "resume": True, "draws": 200}
    assert "equilibrium" in mb.estimate_physical(folder / "closes.csv", signal=True, **options).analyses
    with pytest.raises(mb.InputError, match=r"differs in its .*model"):
        mb.estimate_physical(folder / "closes.csv", years=40, **options)


@pytest.mark.slow
def test_too_short_a_history_is_undetermined_and_says_how_much_it_takes():
    result = mb.equilibrium(mb.estimate_physical(simulated(450), until=UNTIL, signal=True, draws=50))
    assert result["verdict"] == "undetermined"
    assert result["years_lacking"] == pytest.approx(8.3, abs=0.1)
    assert "at least 10 years" in result["conclusion"][1]


def test_a_run_without_the_signal_is_told_the_remedy(root):
    run = mb.load_physical_run(root / "tests" / "stored" / "v1" / "physical")
    for use in (mb.equilibrium, lambda run: run.signal, lambda run: run.after_close):
        with pytest.raises(mb.InputError, match="--signal"):
            use(run)


def test_the_default_window_is_forty_years_or_starts_after_the_last_gap():
    dates = pd.bdate_range("1970-01-01", UNTIL)
    closes = pd.Series(100 * np.exp(0.01 * np.sin(np.arange(len(dates)))), dates)
    closes.attrs["warnings"] = []
    assert f"{long_window(closes).index[0]:%Y-%m}" in ("1981-03", "1981-04")
    gapped = closes[(dates < "1995") | (dates >= "1996")]
    assert long_window(gapped).index[0] == pd.Timestamp("1996-01-01")
    assert "no close between 1994-12-30 and 1996-01-01" in long_window(gapped).attrs["warnings"][0]
    with pytest.raises(mb.InputError, match="lower --years"):
        long_window(gapped, 30)


@pytest.fixture
def asked(root, history, monkeypatch):
    """Stored results take the place of everything that is sampled, and of the other analyses."""
    short = mb.load_run(root / "tests" / "stored" / "v2" / "joint").physical
    asked = []

    def estimate(request, work):
        asked.append(request)
        long = isinstance(request, LongRequest)
        run = history if long else short
        run.summary |= request.facts if long else {}
        return run, Checkpoint()

    monkeypatch.setattr(Request, "estimate", estimate)
    monkeypatch.setattr(evidence, "rivals", None)
    monkeypatch.setattr(registry, "figures_of", lambda *_: {})
    for name in ("check", "identify", "wedge", "agreement"):
        monkeypatch.setattr(f"marketron_bayes.jobs.calibrate.{name}", lambda run: None)
    return asked


def ending_on(date, closes):
    return closes.set_axis(pd.bdate_range(end=date, periods=len(closes)))


def test_a_calibration_with_ten_years_of_closes_leads_with_their_test(run, run_folder, history, asked):
    closes = ending_on(run.surface.quoted_at[:10], closes_of(history))
    mb.calibrate(run.surface, run.spec, closes=closes, out=run_folder, resume=True)
    assert sorted(len(request.window) for request in asked) == [pytest.approx(1305, abs=2), 3001]
    stored = mb.load_run(run_folder)
    result = stored.analyses["equilibrium"]
    assert (result["verdict"], result["source"]) == ("driven", "closes")
    assert (result["options"]["verdict"], result["options"]["source"]) == ("undetermined", "options")
    assert set(result["options"]) <= set(history.analyses["equilibrium"]), "both tests have the same keys"
    assert result["conclusion"][-1].startswith("What the options say")
    np.testing.assert_array_equal(stored.long_history.signal, history.signal)
    np.testing.assert_array_equal(stored.params().mu, run.params().mu)
    assert "From the options: undetermined" in (run_folder / "report.html").read_text()


def test_a_finished_history_is_used_and_later_closes_are_named(run, history):
    hold_long_history(run, history)
    run.surface = dataclasses.replace(run.surface, quoted_at="2020-01-02 16:00")
    run.spec = run.spec.model_copy(update={"equilibrium": True})  # so the options have no test of their own
    result = mb.equilibrium(run)
    assert result["verdict"] == "driven"
    assert "imposes k = mu" in result["options"]["conclusion"][0]
    assert f"The quotes of 2020-01-02 are judged with later closes, up to {UNTIL}." in result["warnings"]


def test_closes_too_short_or_faulty_for_the_long_test_do_not_stop_a_calibration(history):
    closes = mb.load_closes(closes_of(history))
    assert HistoryInput(closes, None).request is not None
    assert (HistoryInput(closes[-2000:], None).request, HistoryInput(closes[-2000:], None).notes) == (
        None,
        [],
    )
    split = closes.where(closes.index > closes.index[300], 4 * closes)
    assert HistoryInput(split, None).request is None
    assert "split" in HistoryInput(split, None).notes[0]


@pytest.mark.slow
def test_a_batch_tests_the_closes_once_and_names_the_dates_judged_with_later_ones(
    history, run_folder, folder, tmp_path, asked, monkeypatch
):
    def calibrate(surface, spec, long_history, **_):
        run = mb.load_run(run_folder)
        run.spec = run.spec.model_copy(
            update={"equilibrium": True}
        )  # so the options have no test of their own
        hold_long_history(run, pickle.loads(pickle.dumps(long_history)))  # as it travels to a worker
        mb.equilibrium(run)
        return run

    def in_process(function, tasks, *_):
        return ((name, function(*arguments)) for name, arguments in tasks)

    monkeypatch.setattr("marketron_bayes.jobs.batch_dates.calibrate", calibrate)
    monkeypatch.setattr("marketron_bayes.jobs.batch.run_tasks", in_process)
    monkeypatch.setattr("marketron_bayes.jobs.run.report_html", lambda _: "")
    monkeypatch.setattr("marketron_bayes.report.study_pages.figures_of", lambda *_: {})
    quotes = pd.read_csv(io.StringIO(surface_csv(mb.load_run(run_folder).surface)))
    shifts = [
        pd.Timestamp(date) - pd.Timestamp(quotes["quoted_at"][0][:10]) for date in ("2021-03-30", UNTIL)
    ]
    moved = [
        quotes.assign(**{name: pd.to_datetime(quotes[name]) + shift for name in ("quoted_at", "expiry")})
        for shift in shifts
    ]
    pd.concat(moved).to_csv(tmp_path / "chains.csv", index=False)

    done = mb.batch(tmp_path / "chains.csv", tmp_path / "out", closes=folder / "closes.csv")
    assert [(row["k = mu"], row["judged with"]) for row in done["dates"]] == [
        ("driven", f"later closes, to {UNTIL}"),
        ("driven", f"closes, to {UNTIL}"),
    ]
    assert done["long_history"]["judged_with_later_closes"] == ["2021-03-30"]
    assert "judged with later closes" in (tmp_path / "out" / "report.html").read_text()
    closes = mb.load_closes(folder / "closes.csv")
    assert history_input.tested_for_batch(tmp_path / "out", closes, UNTIL, None, 0, SILENT).until == UNTIL
    assert len(asked) == 1, "neither a date nor a rerun samples the history again"
    assert history_input.tested_for_batch(tmp_path / "out", closes, "2015-01-02", None, 0, SILENT) is None
