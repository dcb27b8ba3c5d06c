"""A calibration with closes: what it reads and keeps, and the joint posterior's density."""

import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import marketron_bayes as mb
from marketron_bayes.jobs import batch
from marketron_bayes.jobs.estimate_physical import Request
from marketron_bayes.jobs.physical_side import PhysicalSide
from marketron_bayes.model.history.filter import log_likelihood
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.quotes import Problem
from marketron_bayes.model.space import as_params
from marketron_bayes.report import registry
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import history_of
from marketron_bayes.sampling import modes
from marketron_bayes.sampling.checkpoint import Checkpoint


@pytest.fixture(scope="module")
def joint(root):
    return mb.load_run(root / "tests/stored/v2/joint")


@pytest.fixture(scope="module")
def closes(joint):
    """Those that the stored run had, which end on its quotes' date, and a wild week after them."""
    x = np.append(history_of(joint.physical).x, [-0.3, 0.2, -0.1, 0.0, 0.1])
    return pd.Series(100 * np.exp(x), pd.bdate_range(joint.physical.summary["start"], periods=len(x)))


@pytest.fixture(scope="module")
def problem(joint):
    side = PhysicalSide(joint.surface, mb.Spec(), "joint", None, joint.physical)
    return side.beside(Problem(joint.surface, side.spec, joint.summary["modes"][0]["refinement"]))


@pytest.fixture(scope="module")
def point(joint, problem):
    stored = draws_of(joint).group("unconstrained_posterior")
    return np.array([stored[name][0, 0] for name in problem.space.names])


def test_a_finished_run_gains_the_closes_up_to_its_date_and_keeps_its_draws(
    joint, closes, run, run_folder, monkeypatch
):
    asked = []
    monkeypatch.setattr(
        Request, "estimate", lambda request, _: (asked.append(request) or joint.physical, Checkpoint())
    )
    monkeypatch.setattr(registry, "figures_of", lambda *_: {})
    monkeypatch.setattr("marketron_bayes.jobs.calibrate.wedge", lambda run: mb.wedge(run, draws=20))

    def resumed(**given):
        return mb.calibrate(run.surface, run.spec, out=run_folder, resume=True, **given)

    resumed(closes=closes)
    stored = resumed(closes=closes[:-3])
    assert len(asked) == 1 and f"{asked[0].window.index[-1]:%F}" == run.surface.quoted_at[:10]
    np.testing.assert_array_equal(stored.params().mu, run.params().mu)
    np.testing.assert_array_equal(stored.physical.memory, joint.physical.memory)
    assert stored.analyses["wedge"]["physical_source"] == "closes" and stored.summary["warnings"][
        0
    ].startswith("Closes:")
    assert stored.analyses["agreement"]["parameters"]["rho"]["options_label"] == "assumed"
    assert "Do options and closes agree?" in (run_folder / "report.html").read_text()
    for other in ({}, {"closes": closes * np.linspace(1, 2, len(closes))}):
        with pytest.raises(mb.InputError, match="differs in its closes"):
            resumed(**other)
    with pytest.raises(mb.InputError, match="differs in its spec"):
        resumed(closes=closes, physical="joint")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda given: {"closes": given["closes"][:-40]}, "reaches that day"),
        (lambda given: {"closes": given["closes"][-60:]}, "at least 100"),
        (lambda _: {"closes": "nowhere.csv"}, "nowhere.csv"),
        (lambda _: {"physical_run": "prun"}, "not both"),
        (lambda _: {"spec": {"parameters": {"b2": 4.0}}, "physical": "joint"}, "averages the signal out"),
        (lambda given: {"surface": mb.Surface(quotes=given["surface"].quotes, spot=100.0)}, "no date"),
    ],
)
def test_bad_closes_are_refused_before_any_work(joint, closes, tmp_path, change, message):
    given = {"surface": joint.surface, "closes": closes, "out": tmp_path / "run"}
    with pytest.raises(mb.InputError, match=message):
        mb.calibrate(**given | change(given))
    assert not (tmp_path / "run").exists()


def test_the_closes_model_has_the_specs_freedoms_and_survives_storage():
    variant = Variant.of(mb.load_spec("index"))
    assert {"power", "c_x", "c_y"} <= set(variant.estimated) and "c" not in variant.estimated
    assert Variant.restored(variant.stored()) == variant and Variant.of(mb.Spec()).stored() is None
    assert Variant.of(mb.load_spec({"parameters": {"power": 2.0}})).space.fixed["power"] == 2


def test_batch_skips_a_date_only_if_its_closes_are_the_same(root, joint, closes, tmp_path):
    class Chains:
        surface = staticmethod(lambda _: joint.surface)

    folder = shutil.copytree(root / "tests/stored/v2/joint", tmp_path / "2024-01-02")
    revised = closes.where(closes.index != closes.index[50], 90.0)
    finished = [
        batch._is_finished(folder, Chains, joint.spec, own) for own in (closes, closes[:-2], revised, None)
    ]
    assert finished == [True, True, False, False]
    table = batch._collect(tmp_path, {})["table"].set_index("quantity")["median"]
    month = joint.analyses["wedge"]["variance_premium"]["at_30_days"]["difference"]
    assert table["variance_premium_30_days"] == month["median"]


def test_without_todays_memory_the_joint_density_is_the_product_of_both_likelihoods(problem, point):
    """Integrating the closes' factor over the prior of today's memory must leave the density of the returns."""
    column, nodes = problem.space.names.index("displacement"), np.linspace(-6, 6, 241)
    moved = np.where(np.arange(len(point)) == column, nodes[:, None], point)
    logs = np.array([problem.target.log_densities(scores).sum() for scores in moved])
    physical, implied = problem.space.sides(point)
    returns = float(log_likelihood(as_params(physical), problem.returns.history, problem.returns.grid))
    assert np.trapezoid(np.exp(logs - returns) * scipy.stats.norm.pdf(nodes), nodes) == pytest.approx(
        1, abs=1e-3
    )
    assert all(physical[name] == implied[name] for name in ("sigma0", "alpha", "beta", "rho", "y_0"))
    assert all(physical[name] != implied[name] for name in ("mu", "c_x", "c_y", "fbar"))


def test_a_stored_joint_draw_has_the_density_of_both_sources(joint, problem, point):
    draws, (own, rest) = draws_of(joint), problem.space.split(point)
    options = -problem.options.target.energy(rest, problem.options.target.outputs(rest))
    assert draws.log_density[0, 0] == pytest.approx(options, abs=0.05)
    closes = problem.target.log_densities(point).sum() - own @ own / 2
    assert draws.group("sample_stats")["lp"][0, 0] == pytest.approx(options + closes, abs=0.05)
    assert joint.summary["log_evidence"] is None, "it would be ranked against the evidence of quotes alone"


def test_scoring_has_the_energys_slope(problem, point):
    slope = scipy.optimize.approx_fprime(point, lambda at: modes.evaluate(problem.target, at)[1], 1e-6)
    np.testing.assert_allclose(modes._scoring(problem.target, point)[0], slope, rtol=0.01, atol=0.05)


def test_a_joint_run_draws_its_comparison(joint):
    assert len(mb.plot(joint, "agreement").axes) == len(joint.analyses["agreement"]["parameters"])
    line = mb.plot(joint, "variance_premium").axes[1].lines[0].get_ydata()
    assert list(line) == joint.analyses["wedge"]["variance_premium"]["difference"]["median"]


@pytest.mark.slow
def test_a_joint_posterior_holds_the_truth_and_costs_little_when_the_model_is_right(truth, tmp_path):
    physical = truth.replace(mu=14.0)
    walk = mb.simulate_paths(physical.replace(c=0.0), horizon=700 / 365, steps=4000, paths=1, seed=1)
    x, today = np.asarray(walk.x)[::8, 0], truth.replace(y_0=float(walk.y[-1, 0]))
    closes = pd.Series(100 * np.exp(x - x[-1]), pd.bdate_range(end="2024-01-02", periods=len(x)))
    surface = mb.simulate_surface(today, maturities=(0.06, 0.2, 0.45), noise=0.002, seed=1)
    options = {"closes": closes, "physical": "joint", "out": tmp_path, "analyses": False}
    mb.calibrate(surface, draws=40, **options)
    run = mb.calibrate(surface, draws=100, resume=True, **options)
    draws = draws_of(run).group("posterior")
    for name, value in {"sigma0": 0.11, "beta": 20.0, "rho": -0.5, "mu": 8.0, "physical_mu": 14.0}.items():
        assert draws[name].shape[1] == 100 and draws[name].min() < value < draws[name].max(), name
    assert mb.agreement(run)["verdict"] == "consistent"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["posterior.nc", "report.html", "summary.json"]
