"""The price of flow risk, against closed forms and the stored draws."""

from unittest import mock

import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.analysis.wedge import flow, sturdiness, wording
from marketron_bayes.dynamics.coefficients import memory_drift, volatility
from marketron_bayes.model.space import as_params, build_space, completed
from marketron_bayes.report import answers, registry
from marketron_bayes.runs.draws import draws_of

VALUES = {"sigma0": 0.1, "alpha": 6.0, "beta": 20.0, "mu": 10.0, "c": 0.0, "c_y": -8.0, "ybar": 1.5}
SIZES = {"after_fall": {"difference": {"median": 3.0}}, "range": {"after_fall": {"lower": 1, "upper": 5}}}


@pytest.fixture(scope="module", autouse=True)
def _no_variance_premium():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("marketron_bayes.analysis.wedge.premium.mean_variance", lambda *_: [0.02, 0.0])
        patch.setattr("marketron_bayes.analysis.wedge.premium.physical_variance", lambda _, t, *rest: (t, t))
        yield


@pytest.fixture(scope="module")
def joint(root):
    run = mb.load_run(root / "tests/stored/v2/joint")
    run.summary["converged"] = run.physical.summary["converged"] = True
    return run


def test_the_lasting_response_to_a_fall_has_its_closed_form_in_either_mirror_image():
    z, spread = 0.8 * (1 / 0.9 - 1), 1 / 20
    expected = 10 * (np.sqrt(1 + 6 * z + 20 * (z**2 + spread)) - np.sqrt(1 + 20 * spread))
    for values in (VALUES, VALUES | {"alpha": -6.0, "c_y": 8.0}):
        response = flow.volatility_response(completed(values))
        assert response[0, flow.FALL] == pytest.approx(expected, rel=1e-3)
        assert flow.flow_block(completed(values) | {"fbar": 0.0}, True)["feedback"] == pytest.approx(-0.8)


def test_without_closes_the_flow_block_is_reported_and_no_sign_is_claimed(run):
    result, p = mb.wedge(run, physical_c=0.5, draws=20), run.params()
    found = result["flow"]
    assert found["c_y"]["difference"]["upper"] == pytest.approx(np.quantile(p.c, 0.95) - 0.5)
    assert found["feedback"]["option_implied"]["median"] == pytest.approx(np.median(p.c / p.mu))
    assert found["fbar"]["difference"] == {"median": 0, "lower": 0, "upper": 0}
    assert found["c_x"]["rests_on"] == {"option_implied": "identified", "physical": "assumed"}
    assert (found["verdict"], found["sturdiness"]) == ("undetermined", [])
    assert "feedback" not in result["conclusion"][0]

    # The price of memory risk is the memory's physical drift less its option-implied one.
    x = np.log(0.9)
    gap = memory_drift(p.replace(c_y=0.5), x, 1.5) - memory_drift(p, x, 1.5)
    risk = found["memory_risk"]
    assert risk["by_move"]["median"][flow.FALL] == pytest.approx(np.median(gap), rel=1e-3)
    middle = mb.Params(
        **{name: np.median(getattr(p, name)) for name in ("sigma0", "alpha", "beta", "mu", "k")}, c=0.5
    )
    paths = mb.simulate_paths(middle, horizon=result["t"][-1], steps=50, paths=4000, carry=0.01)
    expected = (np.median(p.c) - 0.5) * np.expm1(-paths.x[-1]).mean()
    assert risk["along_paths"]["mean"]["median"][-1] == pytest.approx(expected, rel=0.1)


def test_with_closes_the_feedback_leads_and_its_range_spans_every_fit(joint, monkeypatch, assert_as_declared):
    tied = mb.wedge(joint, draws=20)
    assert "ties the feedback" in tied["flow"]["reasons"][-1]
    assert tied["conclusion"][0].startswith("The variance risk premium")

    monkeypatch.setattr(flow, "_obstacles", lambda *_: [])  # the stored run has the paper's one coupling
    result, drawn = mb.wedge(joint, draws=20), draws_of(joint).group("posterior")
    found, gap = result["flow"], drawn["c"] / drawn["mu"] - drawn["physical_c"] / drawn["physical_mu"]
    assert found["feedback"]["difference"]["lower"] == pytest.approx(np.quantile(gap, 0.05))
    assert_as_declared(result)
    own, short, long = found["sturdiness"]
    assert own["shortest"] == short["shortest"] < long["shortest"]
    assert short["longest"] < long["longest"] == own["longest"]
    assert found["range"]["feedback"]["upper"] == max(fit["feedback"]["upper"] for fit in (own, short, long))
    assert "After a fall of 10%" in result["conclusion"][0]
    assert answers.wedge(joint).startswith(result["conclusion"][0])
    assert next(iter(registry.sections_of(joint, "wedge")[0].tables)).startswith("The flow block")
    assert len(mb.plot(result, "flow").axes) == 4

    with mock.patch.dict(joint.summary, converged=False):
        assert "failed their diagnostics" in mb.wedge(joint, draws=20)["conclusion"][0]


def fit(name, lower, upper, rests_on="identified"):
    return {"fit": name, "rests_on": rests_on, "feedback": {"lower": lower, "upper": upper}}


@pytest.mark.parametrize(
    ("fits", "expected"),
    [
        ([fit("all", -1, -0.5), fit("short", -2, -1), fit("long", -0.6, -0.1)], "negative"),
        ([fit("all", 0.2, 0.5), fit("short", 0.1, 1)], "positive"),
        ([fit("all", -1, 0.1), fit("short", -2, -1)], "none shows"),
        ([fit("all", -1, -0.5), fit("short", -2, -1), fit("long", -0.6, 0.1)], "undetermined"),
        ([fit("all", -1, -0.5), fit("long", 0.1, 0.3)], "undetermined"),
        ([fit("all", -1, -0.5), fit("long", -2, -0.1, "prior-dominated")], "undetermined"),
        ([fit("all", -1, -0.5)], "undetermined"),
    ],
)
def test_a_sign_is_claimed_only_where_every_fit_measures_it(fits, expected):
    verdict, reasons = flow.verdict(fits, drifts_freed=True)
    assert verdict == expected
    words = wording.finding(SIZES | {"verdict": verdict, "reasons": reasons, "sturdiness": fits})
    assert words.startswith("Yes") == ("fear of jumps" in words) == (expected in ("negative", "positive"))


def test_no_sign_is_claimed_by_a_spec_that_cannot_free_the_other_drifts():
    frees = {
        name: sturdiness.sets_other_drifts(build_space(mb.load_spec(name))) for name in ("index", "signal")
    }
    assert frees == {"index": False, "signal": True}
    fits = [fit("all", -1, -0.5), fit("short", -2, -1), fit("long", -0.6, -0.1)]
    verdict, reasons = flow.verdict(fits, drifts_freed=False)
    words = wording.finding(SIZES | {"verdict": verdict, "reasons": reasons, "sturdiness": fits})
    assert verdict == "undetermined"
    assert words.startswith("Not settled")
    assert "The spec staged tests that" in words


def test_freeing_the_other_drifts_keeps_the_volatility_function_and_the_feedback():
    before = completed(VALUES | {"power": 2.5, "k": 2.0, "b2": 30.0})
    factors = {"mu_factor": 0.5, "k_factor": 2.0, "b2_factor": 3.0, "resting_tilt": 0.2}
    after, y = sturdiness.with_other_drifts(before | factors), np.linspace(0.5, 2.5, 9)
    np.testing.assert_allclose(volatility(as_params(after), y), volatility(as_params(before), y))
    assert (after["c_y"] / after["mu"], after["mu"], after["y_0"]) == (-0.8, 5.0, 1.5)
    assert after["ybar"] < 1.5
