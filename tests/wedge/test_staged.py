"""`calibrate` and `batch` with the spec `staged`, on a market whose wedge is known."""

import dataclasses
import importlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import marketron_bayes as mb
from marketron_bayes.analysis.identifiability import contraction
from marketron_bayes.jobs.staged import emulation, sampler
from marketron_bayes.jobs.staged import history as staged_history
from marketron_bayes.jobs.staged.rough_vols import rough_log_vols
from marketron_bayes.market.export import surface_csv
from marketron_bayes.model import staged
from marketron_bayes.model.long_history.models import Model
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.report import answers, registry
from marketron_bayes.runs.draws import modes_of
from marketron_bayes.runs.groups import as_dataset
from marketron_bayes.runs.stored import RUN_VERSION, tree_of

DYNAMICS = {"sigma0": 0.13, "tilt": 0.7, "swing": 0.8, "power": 2.5, "mu": 23.0, "rho": -0.85}
DYNAMICS |= {"drive": 1.2, "lean": -0.6, "k": 1.6}
OPTIONS = {"feedback": -0.8, "displacement": 0.4, "excitation": 0.2, "c_x": 0.0, "fbar": 0.06}
ERRORS = {"error_scale": 0.003, "error_roughness": 0.001}


@pytest.fixture(scope="module")
def history():
    """A stand-in for a finished long history, with draws scattered around DYNAMICS and no feedback."""
    rng, groups = np.random.default_rng(0), {}
    for name, space in (("posterior", Model().space), ("couplings", Model("coupled").space)):
        centre = space.unconstrained(DYNAMICS | {"sharpe": 0.45, "c_x": 0.0, "feedback": 0.0})
        values = space.values(centre + 0.08 * rng.standard_normal((4, 200, len(centre))))
        groups[name] = as_dataset({each: values[each] for each in space.reported()})
    summary = {"format_version": RUN_VERSION, "model": {"signal": True}, "converged": True, "warnings": []}
    summary |= {"start": "2000-01-03", "until": "2024-06-28", "returns": 6000, "carry": 0.0}
    summary |= {"max_r_hat": 1.0, "min_ess_bulk": 800.0, "couplings": {"effective_draws": 800.0}}
    return mb.PhysicalRun(xr.DataTree.from_dict(groups), summary)


@pytest.fixture(scope="module")
def market(history):
    T = np.array([[0.06], [0.12], [0.2], [0.3], [0.45]])
    flat = build_surface(T, 0.15 * np.sqrt(T) * np.linspace(-2.4, 1, 8), 0.15, r=0.02, q=0.01, spread=0.001)
    problem = Problem(flat, staged.with_dynamics(mb.load_spec("staged"), history.draws)[0])
    z = problem.space.unconstrained(DYNAMICS | OPTIONS | ERRORS)
    quoted = problem.errors.simulate(problem.quote_vols(z), problem.space.values(z), np.random.default_rng(1))
    return flat.with_vols(quoted)


@pytest.fixture(scope="module", autouse=True)
def _cheaper():
    """No pages, no variance premium and no finer grid."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("marketron_bayes.jobs.run.report_html", lambda _: "")
        patch.setattr("marketron_bayes.runs.record.PRIOR_DRAWS", 10)
        patch.setattr("marketron_bayes.analysis.checks.heston.available", lambda: False)
        patch.setattr("marketron_bayes.analysis.wedge.premium.mean_variance", lambda *_: [0.02, 0.0])
        patch.setattr("marketron_bayes.analysis.wedge.premium.physical_variance", lambda _, t, *rest: (t, t))
        patch.setattr(sampler, "COARSE_POINTS", 60)
        patch.setattr(sampler, "compile_accurate_pricer", lambda: None)
        patch.setattr(sampler, "audited", lambda problem, *_: sampler.Audited(problem, 0.0, None))
        yield


def closes(days):
    walk = 0.01 * np.random.default_rng(0).standard_normal(days).cumsum()
    return pd.Series(100 * np.exp(walk - walk[-1]), pd.bdate_range(end="2024-01-03", periods=days))


@pytest.fixture(scope="module")
def batch(history, market, tmp_path_factory):
    """A batch of one good date and one with too few quotes, run twice: its result, its folder and the work sent."""
    module, sent = importlib.import_module("marketron_bayes.jobs.batch"), []
    home = tmp_path_factory.mktemp("staged")

    def in_process(function, tasks, *_):
        for name, arguments in tasks:
            sent.append(name)
            yield name, function(*arguments)

    thin = dataclasses.replace(market.with_quotes(market.quotes[:2]), quoted_at="2024-01-03 16:00")
    (home / "days.csv").write_text(surface_csv(market) + surface_csv(thin).split("\n", 1)[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "run_tasks", in_process)
        patch.setattr(module, "shared_history", lambda *_, **__: history)
        for _ in range(2):
            done = mb.batch(home / "days.csv", home / "out", "staged", closes=closes(2700), draws=250)
    return done, home / "out", sent


@pytest.fixture
def folder(batch):
    return batch[1] / "2024-01-02"


def test_the_options_leave_the_dynamics_alone_and_find_the_wedge(folder, history):
    run = mb.load_run(folder)
    assert run.summary["converged"], run.summary["warnings"]
    assert set(run.analyses) == {"wedge"}
    drawn = tree_of(run)["posterior"]
    pairs = [np.ravel(each["mu"]) + 1j * np.ravel(each["k"]) for each in (drawn, history.draws)]
    assert np.abs(pairs[0][:, None] - pairs[1]).min(axis=1).max() < 1e-8, "each is one of the history's draws"
    assert drawn["mu"].std() == pytest.approx(history.draws["mu"].std(), rel=0.1)

    flow = run.analyses["wedge"]["flow"]
    gap = flow["feedback"]["difference"]
    assert abs(gap["median"] + 0.8) < gap["upper"] - gap["lower"] < 0.8
    assert flow["verdict"] == "negative"
    assert [fit["fit"] for fit in flow["sturdiness"]][-1] == "the other drifts free"
    for fit in flow["sturdiness"]:
        assert abs(fit["feedback"]["median"] + 0.8) < fit["feedback"]["upper"] - fit["feedback"]["lower"]
    assert answers.wedge(run).startswith("Yes, in the feedback. After a fall of 10%")
    assert "not all known on 2024-01-02" in " ".join(run.summary["warnings"])
    assert "b2" not in answers.determined(run), "the options do not judge what the history gave"
    assert "agreement" not in registry.parts_of(run)
    assert run.long_history.until == run.physical.until
    assert "history_posterior" not in tree_of(run), "the history is stored once"


def test_the_stored_vols_are_those_of_the_pde(folder):
    run = mb.load_run(folder)
    problem, draw = Problem(run.surface, run.spec), tree_of(run).isel(chain=0, draw=0, missing_dims="ignore")
    z = np.array([draw["unconstrained_posterior"][name] for name in problem.space.names])
    np.testing.assert_allclose(draw["model_vols"]["iv"], problem.quote_vols(z), atol=1e-3)


def test_a_finished_run_resumes_only_with_its_own_history(folder, history):
    market = mb.load_run(folder).surface
    again = mb.calibrate(market, "staged", physical_run=history, out=folder, resume=True)
    assert again.summary == mb.load_run(folder).summary
    other = mb.PhysicalRun(tree_of(history).isel(draw=slice(100)), history.summary)
    with pytest.raises(mb.InputError, match="differs in its"):
        mb.calibrate(market, "staged", physical_run=other, out=folder, resume=True)


def test_a_batch_skips_finished_dates_and_draws_the_wedge_beside_the_market(batch, market):
    done, out, sent = batch
    assert sent == ["2024-01-02"]
    assert [row["status"] for row in done["dates"]] == ["converged", "failed"]
    table = done["table"].set_index("quantity")
    assert table.loc["feedback_wedge", "median"] == pytest.approx(-0.8, abs=0.3)
    assert table.loc["feedback_wedge_range", "lower"] <= table.loc["feedback_wedge", "lower"]
    (index,) = mb.plot(done, "flow_through_time").axes[2].lines
    assert list(index.get_ydata()) == pytest.approx([market.spot], rel=1e-3)
    assert "The price of flow risk" in (out / "report.html").read_text()


def test_a_batch_takes_its_dynamics_from_closes_that_no_date_precedes(history, tmp_path, monkeypatch):
    def last_close(first_date):
        return staged_history.batch_request(tmp_path, closes(3000), first_date, None, None, None).facts[
            "until"
        ]

    assert last_close("2023-06-30") == "2023-06-30"
    stored = mb.PhysicalRun(tree_of(history), history.summary | {"until": "2023-06-30"})
    monkeypatch.setattr(staged_history, "stored_for_batch", lambda _: stored)
    assert last_close("2023-12-29") == "2023-06-30", (
        "later dates join the folder without changing its history"
    )
    assert last_close("2023-01-31") == "2023-01-31"
    with pytest.raises(mb.InputError, match="10 years of closes before the quotes"):
        last_close("2015-01-30")


def test_the_rough_forecast_follows_the_vols_of_the_pde(history, market):
    problem = Problem(market, staged.with_dynamics(mb.load_spec("staged"), history.draws)[0])
    z = 0.4 * np.random.default_rng(0).standard_normal((30, len(problem.space.names)))
    T, k = market.column("T"), market.column("log_moneyness")
    at_the_money = np.argmin(np.abs(k) + (T.max() > T))
    solved = emulation.priced(problem, z).outputs[:, at_the_money]
    total_variance = np.exp(rough_log_vols(problem.space.values(z), T.max())[:, 2])
    ratio = np.sqrt(total_variance / T.max()) / solved
    assert np.all((ratio > 1) & (ratio < 1.35)), "a variance swap lies above the vol at the money"
    assert np.log(ratio).std() < np.log(solved).std() / 3


def test_what_staged_cannot_use_is_refused_with_the_remedy(small_surface, history, root, tmp_path):
    for arguments, remedy in [
        ({}, "Give --closes with 10 years"),
        ({"closes": closes(1000)}, "Give a longer history"),
        ({"closes": closes(3000), "years": 4}, "Give more --years"),
        ({"physical_run": root / "tests/stored/v1/physical"}, "keeps the signal"),
        ({"physical_run": history, "physical": "joint"}, "Leave out --physical"),
        ({"physical_run": history, "sampler": "nuts"}, "Leave out --sampler"),
    ]:
        with pytest.raises(mb.InputError, match=remedy):
            mb.calibrate(small_surface, "staged", out=tmp_path / "run", **arguments)
    with pytest.raises(mb.InputError, match="Give --closes"):
        mb.batch(tmp_path / "days.csv", tmp_path / "run", "staged")
    with pytest.raises(mb.InputError, match="Use another spec"):
        mb.sbc(tmp_path / "run", "staged")
    assert not (tmp_path / "run").exists()


def test_a_spec_that_sets_the_dynamics_is_told_that_they_are_replaced(history):
    assert staged.replaced(mb.load_spec("staged")) == []
    own = mb.load_spec("staged").with_parameters(mu=3.0)
    assert "ignores the spec's mu" in staged.replaced(own)[0]
    assert staged.with_dynamics(own, history.draws)[0].parameters["mu"].median == pytest.approx(23, rel=0.05)


def test_a_stored_staged_run_opens_with_its_history_and_its_wedge(root):
    run = mb.load_run(root / "tests/stored/v3/staged")
    assert all("mu" not in row["vector"] for row in contraction.combinations(modes_of(run)[0]))
    history = mb.load_physical_run(root / "tests/stored/v3/long_history")
    assert run.spec.is_staged
    assert run.physical.summary == run.long_history.summary == history.summary
    rates = run.params().mu
    assert np.abs(rates[:, None] - history.draws["mu"].ravel()).min(axis=1).max() < 1e-8
    implied = run.analyses["wedge"]["flow"]["feedback"]["option_implied"]
    assert implied["median"] == pytest.approx(np.median(run.params().c_y / rates))
    assert "The dynamics come from the closes" in answers.determined(run)
    assert registry.sections_of(run, "wedge")[0].tables
    with pytest.raises(mb.InputError, match="cannot disagree"):
        mb.agreement(run)
