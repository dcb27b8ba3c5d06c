"""A calibration with closes: what it reads and keeps, and the joint posterior's density."""

import dataclasses
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import marketron_bayes as mb
from marketron_bayes.dynamics.coefficients import volatility
from marketron_bayes.jobs import batch
from marketron_bayes.jobs.batch_dates import DateJob, Need
from marketron_bayes.jobs.estimate_physical import Request
from marketron_bayes.jobs.physical_side import PhysicalInputs, PhysicalSide
from marketron_bayes.model.history.filter import log_likelihood
from marketron_bayes.model.history.variant import Variant
from marketron_bayes.model.joint import PHYSICAL_TILT, resting_at
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.space import as_params
from marketron_bayes.report import registry
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import history_of
from marketron_bayes.sampling import modes
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.stages import Options

pytestmark = pytest.mark.usefixtures("unrendered_figures")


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
    inputs = PhysicalInputs.checked(joint.surface, mb.Spec(), "joint", None, joint.physical)
    side = PhysicalSide.of(inputs, joint.physical)
    return Problem(joint.surface, side.spec, joint.summary["modes"][0]["refinement"], side.terms())


@pytest.fixture(scope="module")
def point(joint, problem):
    stored = draws_of(joint).group("unconstrained_posterior")
    # The stored run gave the closes the options' resting level, which is the special case of equal tilts.
    tilt = PHYSICAL_TILT.shape.unconstrained(draws_of(joint).values["tilt"])
    return np.array([(stored | {"physical_tilt": tilt})[name][0, 0] for name in problem.target.space.names])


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


@pytest.mark.slow
def test_batch_skips_a_date_only_if_its_closes_are_the_same(root, joint, closes, tmp_path, monkeypatch):
    def is_finished(own, **window):
        job = DateJob(joint.spec, Options(seed=joint.summary["seed"]), own, window)
        return job.need(folder, joint.surface) == Need.NOTHING

    monkeypatch.setattr("marketron_bayes.jobs.run.report_html", lambda _: "")
    folder = shutil.copytree(root / "tests/stored/v2/joint", tmp_path / "2024-01-02")
    assert not is_finished(closes), "its joint model is outdated"
    monkeypatch.setattr("marketron_bayes.jobs.physical_side.shares_resting_level", lambda _: False)
    assert not is_finished(closes, carry=0.01)
    revised = closes.where(closes.index != closes.index[50], 1.002 * closes.iloc[50])
    finished = [is_finished(own) for own in (closes, closes[:-2], revised, None)]
    assert finished == [True, True, False, False]
    table = batch._collect(tmp_path, {}, DateJob(joint.spec, Options(), closes), [folder.name])[
        "table"
    ].set_index("quantity")["median"]
    month = joint.analyses["wedge"]["variance_premium"]["at_30_days"]["difference"]
    assert table["variance_premium_30_days"] == month["median"]


@pytest.mark.slow
def test_without_todays_memory_the_joint_density_is_the_product_of_both_likelihoods(problem, point):
    """Integrating the closes' factor over the prior of today's memory must leave the density of the returns."""
    column, nodes = problem.target.space.names.index("displacement"), np.linspace(-6, 6, 241)
    moved = np.where(np.arange(len(point)) == column, nodes[:, None], point)
    logs = np.array([problem.target.log_densities(z).sum() for z in moved])
    physical, implied = problem.target.space.by_measure(point)
    returns = float(
        log_likelihood(as_params(physical), problem.target.returns.history, problem.target.returns.grid)
    )
    assert np.trapezoid(np.exp(logs - returns) * scipy.stats.norm.pdf(nodes), nodes) == pytest.approx(
        1, abs=1e-3
    )
    assert all(physical[name] == implied[name] for name in ("rho", "y_0"))
    assert all(physical[name] != implied[name] for name in ("mu", "c_x", "c_y", "fbar"))


@pytest.mark.parametrize("power", [1.0, 2.3])
def test_the_closes_rest_at_a_level_of_their_own_on_the_options_volatility_curve(problem, power):
    options = dataclasses.replace(
        problem.target.space.options, fixed=problem.target.space.options.fixed | {"power": power}
    )
    space = dataclasses.replace(problem.target.space, options=options)
    z = np.random.default_rng(0).standard_normal((20, len(space.names)))
    physical, implied = map(as_params, space.by_measure(z))
    y = np.linspace(0.0, 3.0, 7)[:, None]
    np.testing.assert_allclose(volatility(physical, y), volatility(implied, y), rtol=1e-9)
    assert np.all(physical.ybar != implied.ybar) and np.all(physical.sigma0 != implied.sigma0)
    assert {"physical_sigma0", "physical_alpha", "physical_beta", "physical_ybar"} <= set(space.reported())


def test_a_joint_run_with_one_resting_level_is_not_extended(root, joint, closes, tmp_path):
    folder = shutil.copytree(root / "tests/stored/v2/joint", tmp_path / "run")
    with pytest.raises(mb.InputError, match="no resting level of their own"):
        mb.calibrate(joint.surface, closes=closes, physical="joint", out=folder, resume=True, draws=900)


def window_at(surface, time, closes, spot=None):
    quoted = dataclasses.replace(surface, quoted_at=f"2024-01-02 {time}", spot=spot or surface.spot)
    return PhysicalInputs.checked(quoted, mb.Spec(), closes=closes).request.window


def test_quotes_within_a_session_never_see_its_close(joint, closes):
    before = closes[:"2024-01-01"].drop(pd.Timestamp("2024-01-01"))  # a holiday
    crashed = closes.where(closes.index != "2024-01-02", 0.93 * before.iloc[-1]).drop(
        pd.Timestamp("2024-01-01")
    )
    spot = 0.995 * before.iloc[-1]
    morning = window_at(joint.surface, "10:00", crashed, spot)
    assert list(morning) == [*before, spot] and f"{morning.index[-1]:%F}" == "2024-01-02"
    assert "chain's spot, -0.50%" in morning.attrs["warnings"][-1]
    assert morning.equals(window_at(joint.surface, "10:00", before, spot))
    assert window_at(joint.surface, "16:00", crashed).iloc[-1] == crashed["2024-01-02"]
    fund = window_at(joint.surface, "10:00", crashed, 10 * spot)
    assert list(fund) == list(before) and "lacks the move since" in fund.attrs["warnings"][-1]


def test_a_physical_run_that_ends_after_the_quotes_is_warned_of(joint, run):
    for time, warned in (("16:00", False), ("10:00", True)):
        run.surface = dataclasses.replace(joint.surface, quoted_at=f"2024-01-02 {time}", spot=99.0)
        inputs = PhysicalInputs.checked(run.surface, mb.Spec(), "fixed", None, joint.physical)
        PhysicalSide.of(inputs, joint.physical).add_to(run)
        assert any("came after the quotes" in warning for warning in run.summary["warnings"]) == warned


def test_calibrate_passes_on_its_years_and_carry(joint, closes, command, tmp_path, monkeypatch):
    def stop(request, _):
        raise mb.InputError(f"carry {request.history.carry}, {len(request.window)} closes")

    monkeypatch.setattr(Request, "estimate", stop)
    chain, history = tmp_path / "chain.csv", tmp_path / "closes.csv"
    command("simulate", "--flat", "--out", chain)
    closes.rename_axis("date").rename("close").to_csv(history)
    start = "calibrate", chain, "--out", tmp_path / "run"
    assert (
        "carry 0.03, 131 closes" in command(*start, "--closes", history, "--carry", 0.03, "--years", 0.5)[2]
    )
    assert "Give --closes too" in command(*start, "--carry", 0.03)[2]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda closes: closes[:-40],
        lambda closes: closes[-3:],
        lambda closes: pd.DataFrame({"a": closes.to_numpy(), "b": closes.to_numpy()}),
    ],
)
def test_messages_on_closes_name_no_flag_that_calibrate_lacks_or_applies_to_the_chain(joint, closes, spoil):
    with pytest.raises(mb.InputError) as caught:
        mb.calibrate(joint.surface, closes=spoil(closes))
    assert "--until" not in str(caught.value) and "--columns" not in str(caught.value)


def test_the_closes_draws_give_their_stand_ins_and_still_make_params(joint):
    draws = joint.physical.draws
    assert "tilt" in draws and "feedback" not in draws
    np.testing.assert_allclose(draws["tilt"], draws["alpha"] / (2 * np.sqrt(draws["beta"])))
    mb.Params(k=1.0, **draws)


def test_a_stored_joint_draw_has_the_density_of_both_sources(joint, problem, point):
    draws, (own, rest) = draws_of(joint), problem.target.space.split(point)
    options = -problem.target.options.energy(rest, problem.target.options.outputs(rest))
    assert draws.log_density[0, 0] == pytest.approx(options, abs=0.05)
    own = np.delete(own, problem.target.space.closes.names.index("tilt"))
    closes = problem.target.log_densities(point).sum() - own @ own / 2
    assert draws.group("sample_stats")["lp"][0, 0] == pytest.approx(options + closes, abs=0.05)
    assert joint.summary["log_evidence"] is None, "it would be ranked against the evidence of quotes alone"


def test_scoring_has_the_energys_slope(problem, point):
    slope = scipy.optimize.approx_fprime(point, lambda at: modes.evaluate(problem.target, at)[1], 1e-6)
    np.testing.assert_allclose(modes._scoring(problem.target, point)[0], slope, rtol=0.01, atol=0.05)


@pytest.mark.slow
def test_a_joint_run_with_one_resting_level_is_analysed_and_warned_of(root):
    run = mb.load_run(root / "tests/stored/v2/joint")
    stored = run.analyses["agreement"]["log_likelihood_lost"]
    for result in (mb.agreement(run), mb.wedge(run, draws=20)):
        assert any("one resting level" in warning for warning in result["warnings"])
    assert run.analyses["agreement"]["log_likelihood_lost"] == pytest.approx(stored, abs=0.7)


def test_a_joint_run_draws_its_comparison(joint):
    assert len(mb.plot(joint, "agreement").axes) == len(joint.analyses["agreement"]["parameters"])
    line = mb.plot(joint, "variance_premium").axes[1].lines[0].get_ydata()
    assert list(line) == joint.analyses["wedge"]["variance_premium"]["difference"]["median"]


@pytest.mark.slow
def test_a_joint_posterior_holds_the_truth_and_costs_little_when_the_model_is_right(truth, tmp_path):
    level = {name: float(value) for name, value in resting_at(vars(truth), 0.3).items()}
    physical = truth.replace(mu=14.0, **level)
    walk = mb.simulate_paths(physical.replace(c=0.0), horizon=700 / 365, steps=4000, paths=1, seed=1)
    x, today = np.asarray(walk.x)[::8, 0], truth.replace(y_0=float(walk.y[-1, 0]))
    closes = pd.Series(100 * np.exp(x - x[-1]), pd.bdate_range(end="2024-01-02", periods=len(x)))
    surface = mb.simulate_surface(today, maturities=(0.06, 0.2, 0.45), noise=0.002, seed=1)
    options = {"closes": closes, "physical": "joint", "out": tmp_path, "analyses": False}
    mb.calibrate(surface, draws=40, **options)
    run = mb.calibrate(surface, draws=100, resume=True, **options)
    draws = draws_of(run).group("posterior")
    # By name: the true value, and the most that the posterior's deviation may be, as a share of it.
    known = {"sigma0": (0.11, 0.2), "beta": (20.0, 0.4), "mu": (8.0, 0.3), "physical_mu": (14.0, 0.5)}
    for name, (value, share) in (known | {"physical_sigma0": (level["sigma0"], 0.15)}).items():
        assert draws[name].shape[1] == 100 and draws[name].std() < share * value, name
        assert abs(draws[name].mean() - value) < 2.5 * draws[name].std(), name
    assert mb.agreement(run)["verdict"] in ("consistent", "borderline")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "marketron-files.json",
        "posterior.nc",
        "report.html",
        "summary.json",
    ]
