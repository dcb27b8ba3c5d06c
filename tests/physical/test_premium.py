"""The variance premium and the test of options against closes, against closed forms and known truths."""

from unittest import mock

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.signal import lfilter

import marketron_bayes as mb
from marketron_bayes.analysis.closes.agreement import compared
from marketron_bayes.analysis.closes.invariants import invariants, with_resting_level
from marketron_bayes.analysis.wedge import data_support, premium
from marketron_bayes.analysis.wedge.measures import Pairs, at_row
from marketron_bayes.dynamics import simulation
from marketron_bayes.dynamics.coefficients import market_price_of_risk, variance
from marketron_bayes.model.history.filter import filter_memory
from marketron_bayes.model.history.returns import HistoryProblem
from marketron_bayes.model.history.today import last_memory
from marketron_bayes.model.space import completed
from marketron_bayes.pricing import log_contract
from marketron_bayes.report import answers, closes_page
from marketron_bayes.runs.stored import history_of, hold, tree_of

RISKLESS = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.0, k=2.0, fbar=0.0, y_0=1.7)


@pytest.fixture(scope="module")
def measured(root):
    return mb.load_physical_run(root / "tests/stored/v1/physical")


def expected_variance(p, T):
    """With no coupling and no price of risk, the memory is Ornstein and Uhlenbeck's."""

    def at(t):
        mean, spread = (p.y_0 - p.ybar) * np.exp(-p.mu * t), -np.expm1(-2 * p.mu * t) / (2 * p.mu)
        return p.sigma0**2 * (1 + p.alpha * mean + p.beta * (mean**2 + spread))

    return quad(at, 0, T)[0] / T if T else at(0)


def columns(p, count):
    values = completed({name: value for name, value in vars(p).items() if value is not None})
    unused = {"rho_x_theta", "theta_0"}
    return {name: np.full(count, value) for name, value in values.items() if name not in unused}


@pytest.mark.parametrize("physical", [RISKLESS, RISKLESS.replace(mu=25.0, y_0=1.55)])
def test_both_sides_of_the_premium_have_their_closed_form(small_surface, physical):
    t, pairs = premium.terms(0.45), Pairs(columns(RISKLESS, 8), columns(physical, 8), {})
    drawn = premium.variances(pairs, small_surface, t, 512, np.random.default_rng(0))
    result = premium.summarized(t, drawn, small_surface)
    for side, p, tolerance in (("option_implied", RISKLESS, 0.003), ("physical", physical, 0.025)):
        np.testing.assert_allclose(
            result[side]["median"], [expected_variance(p, T) for T in t], rtol=tolerance
        )
    implied, expected = (100 * expected_variance(p, 30 / 365) ** 0.5 for p in (RISKLESS, physical))
    assert result["at_30_days"]["difference"]["median"] == pytest.approx(implied - expected, abs=0.1)
    assert 0.4 < np.mean(drawn["physical"].std(axis=0)[1:] / result["monte_carlo_error"][1:]) < 1.8


# Near a fit of the spec index to a nervous market, without a price of risk. A fall can end in a crash to zero.
CRASHING = RISKLESS.replace(
    sigma0=0.05, alpha=25.3, beta=170.0, mu=80.0, rho=-0.68, c_x=0.0, c_y=-36.0, y_0=1.565, power=1.83
)


def test_a_crash_counts_up_to_the_ceiling_on_both_sides():
    p, T = at_row(columns(CRASHING, 1), 0), 0.45
    priced, crashes = np.asarray(log_contract.mean_variance(p, T, 0.02, 0.01))
    times, rng = np.linspace(0, T, 201), np.random.default_rng(0)
    walk = simulation.paths(p, times, rng.standard_normal((200, 2, 20_000)), carry=0.01)
    by_path = np.minimum(variance(p, walk.y), 3.0**2).mean(axis=0)
    assert priced == pytest.approx(by_path.mean(), abs=3 * by_path.std() / len(by_path) ** 0.5)
    physical = premium.physical_variance(p, premium.terms(T)[1:], 8192, 0.01, rng)[0][-1]
    assert physical == pytest.approx(priced, rel=0.15), "with no price of risk there is no premium"
    assert crashes > 0.15 * priced


def test_a_term_that_rests_on_crashes_is_warned_of_without_closes(run, monkeypatch):
    monkeypatch.setattr(premium, "mean_variance", lambda _, T, *rates: [0.04, 0.02 * T])
    assert any("From 0.33 years on" in warning for warning in mb.wedge(run, draws=20)["warnings"])


def test_a_price_of_risk_makes_a_premium_of_the_leverage_effects_sign(small_surface):
    def month(p):
        t, same = premium.terms(0.45), columns(p, 4)
        drawn = premium.variances(Pairs(same, same, {}), small_surface, t, 512, np.random.default_rng(0))
        return premium.summarized(t, drawn, small_surface)["at_30_days"]["difference"]["median"]

    assert month(RISKLESS.replace(fbar=0.2)) > 0.3 > -0.3 > month(RISKLESS.replace(fbar=0.2, rho=0.5))


@pytest.mark.slow
def test_the_stored_memory_is_the_filters_forecast_for_the_next_day(measured):
    history = history_of(measured)
    p = RISKLESS.replace(rho=-0.8)
    values = columns(p, 400)
    drawn = last_memory(values, history, HistoryProblem(history).grid, np.random.default_rng(0))
    longer = filter_memory(p, history._replace(x=np.append(history.x, 0.0)), HistoryProblem(history).grid)
    weights, y = np.asarray(longer.weights[-1]), np.asarray(longer.y)
    sd = np.sqrt(weights @ y**2 - (weights @ y) ** 2)
    assert drawn.mean() == pytest.approx(weights @ y, abs=0.15 * sd) and drawn.std() == pytest.approx(
        sd, rel=0.15
    )


@pytest.mark.slow
def test_the_wedges_physical_side_is_the_closes_own_model_and_state(run, measured):
    hold(run, measured)
    result = mb.wedge(run, draws=80)
    own = mb.Params(k=1.0, y_0=measured.memory, **measured.draws)
    sharpe = market_price_of_risk(own, np.inf, 0.0, own.y_0)
    assert result["physical"]["median"][0] == pytest.approx(np.median(sharpe))
    assert result["variance_premium"]["physical"]["upper"][0] == pytest.approx(
        np.quantile(variance(own, own.y_0), 0.95)
    )
    assert result["y_component_by_mode"][0]["physical"]["median"][0] == pytest.approx(
        np.median(own.rho * sharpe)
    )
    assert result["conclusion"][0].startswith(
        "The variance risk premium at 30 days"
    ) and "premium" in answers.wedge(run)
    assert result["rests_on"]["y"]["option_implied"] == "assumed", "the spec fixes rho"
    assert (
        result["rests_on"]["x"]["option_implied"]
        == result["rests_on"]["variance_premium"]["option_implied"]
        == "identified"
    )
    assert result["rests_on"]["x"]["physical"] != "identified", "150 days cannot measure a drift"
    result["rests_on"]["variance_premium"]["physical"] = "prior-dominated"
    assert answers.wedge(run).startswith("Undetermined")


def test_without_closes_the_premium_is_labelled_assumed_and_does_not_lead(run):
    result = mb.wedge(run, physical_c=0.03, draws=20)
    assert {sides["physical"] for sides in result["rests_on"].values()} == {"assumed"}
    assert "premium" not in result["conclusion"][0] and result["variance_premium"]["t"][-1] == result["t"][-1]
    with pytest.raises(mb.InputError, match="--closes"):
        mb.agreement(run)


@pytest.mark.slow
def test_a_spec_that_keeps_the_signal_has_a_third_component(run, measured):
    tree_of(run).attrs["spec"] = mb.load_spec({"parameters": {"b2": 4.0, "rho_x_theta": -0.6}}).to_toml()
    hold(run, measured)
    result = mb.wedge(run, draws=20)
    third = result["theta_component_by_mode"][0]["difference"]["median"]
    np.testing.assert_allclose(third, -0.6 * np.array(result["median"]))
    assert result["variance_premium"]["at_30_days"]["option_implied"]["lower"] > 14.5, (
        "the signal adds variance"
    )
    assert len(mb.plot(result, "wedge").axes) == 6 and list(mb.agreement(run)["parameters"]) == ["vol_today"]


def posteriors(rng, shift=0.0, widths=(0.05, 0.1)):
    """Calibrated posteriors of five quantities whose priors are standard normal; `shift` moves the first apart."""
    truth = rng.standard_normal(5)
    return [
        {
            name: rng.normal(value + sd * rng.standard_normal(), sd, 1000)
            for name, value in zip("abcde", own, strict=True)
        }
        for own, sd in zip((truth, truth + shift * np.eye(5)[0]), widths, strict=True)
    ]


def test_equal_dynamics_pass_different_ones_are_named_and_a_prior_gives_no_verdict():
    rng = np.random.default_rng(0)
    priors = ({name: rng.standard_normal(2000) for name in "abcde"},) * 2
    assert np.mean([compared(*posteriors(rng), priors)["verdict"] == "conflict" for _ in range(100)]) <= 0.1
    assert compared(*posteriors(rng, 0.8), priors)["conflicts"] == ["a"]
    unmoved = compared(posteriors(rng, 8.0)[1], priors[0], priors)
    assert (unmoved["verdict"], unmoved["p_value"]) == ("undetermined", None)
    assert data_support.label(np.ones(5), np.ones(9)) == "assumed"


def test_mirror_images_are_one_model():
    mirrored = RISKLESS.replace(alpha=-6.0, rho=0.5, y_0=1.3)
    for one, other in zip(*(invariants(columns(p, 1)).values() for p in (RISKLESS, mirrored)), strict=True):
        np.testing.assert_allclose(one, other)


@pytest.mark.parametrize("shift", [0.2, -0.2])  # the lower level lies beyond the memory of least volatility
@pytest.mark.parametrize("power", [1.0, 2.2])
def test_another_resting_level_is_no_conflict(power, shift):
    p, rng = RISKLESS.replace(power=power), np.random.default_rng(0)
    level = 1 + p.alpha * shift + p.beta * shift**2
    moved = p.replace(
        ybar=p.ybar + shift,
        sigma0=p.sigma0 * level ** (power / 2),
        alpha=(p.alpha + 2 * p.beta * shift) / level,
        beta=p.beta / level,
    )
    y = np.linspace(0, 3, 7)
    np.testing.assert_allclose(variance(moved, y), variance(p, y))

    def blurred(of, width):
        exact = with_resting_level(columns(of, 1))
        return {
            name: value * np.exp(width * rng.standard_normal(len(value))) for name, value in exact.items()
        }

    result = compared(blurred(p, 0.01), blurred(moved, 0.01), (blurred(p, 1.0),) * 2)
    assert result["verdict"] == "consistent" and result["p_value"] > 0.9 and result["tests"] == 5
    assert result["parameters"]["sigma0"]["verdict"] == "may differ"
    steeper = blurred(moved.replace(beta=1.5 * moved.beta, alpha=1.5**0.5 * moved.alpha), 0.01)
    assert "steepness" in compared(blurred(p, 0.01), steeper, (blurred(p, 1.0),) * 2)["conflicts"]


def test_the_monte_carlo_error_is_the_spread_over_seeds_and_a_close_case_is_called_close():
    """Autocorrelated chains of two normal posteriors, for which the exact p-value is 0.05."""
    rng = np.random.default_rng(0)
    priors = ({"a": 30 * rng.standard_normal(2000)},) * 2

    def result(gap):
        one, other = lfilter([0.6], [1, -0.8], rng.standard_normal((2, 2050)))[:, 50:]
        return compared({"a": one}, {"a": other + gap * 2**0.5}, priors)

    results = [result(1.96) for _ in range(60)]
    errors, spread = (
        [each["monte_carlo_error"] for each in results],
        np.std([each["p_value"] for each in results]),
    )
    assert np.mean(errors) == pytest.approx(spread, rel=0.25)
    assert np.mean([each["verdict"] == "borderline" for each in results]) > 0.9
    assert (result(1.0)["verdict"], result(3.2)["verdict"]) == ("consistent", "conflict")


def test_the_table_shows_the_p_value_that_the_verdict_reads():
    rng = np.random.default_rng(0)
    result = compared(*posteriors(rng, 0.45), ({name: rng.standard_normal(2000) for name in "abcde"},) * 2)
    (table,) = closes_page.agreement_tables(result).values()
    assert table["p_value"].min() == result["p_value"] > 4 * result["parameters"]["a"]["p_value"] > 0


def test_the_opening_says_yes_only_to_a_premium_that_the_run_trusts(root):
    run = mb.load_run(root / "tests/stored/v2/joint")
    wedge, test = run.analyses["wedge"], run.analyses["agreement"]
    wedge["variance_premium"]["at_30_days"]["difference"] = {"median": 1.5, "lower": 0.6, "upper": 2.4}
    wedge["rests_on"]["variance_premium"] = dict.fromkeys(("option_implied", "physical"), "identified")
    run.summary["converged"] = run.physical.summary["converged"] = True
    assert "one resting level" in answers.wedge(run) and "one resting level" in closes_page.agreement_answer(
        run
    )
    tree_of(run)["posterior"]["physical_tilt"] = tree_of(run)["posterior"]["tilt"]
    assert answers.wedge(run).startswith("Undetermined") and "again" in closes_page.agreement_answer(run)
    test |= {"monte_carlo_error": 0.01, "verdict": "consistent"}
    assert answers.wedge(run).startswith("Yes")
    for holder, key, value in [
        (test, "verdict", "conflict"),
        (test, "verdict", "borderline"),
        (run.summary, "converged", False),
        (run.physical.summary, "converged", False),
        (wedge["variance_premium"], "chain_vix", 40.0),
    ]:
        with mock.patch.dict(holder, {key: value}):
            assert answers.wedge(run).startswith("Undetermined"), (key, value)
