"""The emulated pricer, the model that prices by it, and the coordinates in which NUTS sees that model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import compute_log_probs, constrain_fn, potential_energy

import marketron_bayes as mb
from marketron_bayes.model.space import build_space
from marketron_bayes.runs.draws import draws_of


def one_of(params, row=0):
    return jax.tree.map(lambda values: float(values[row]), params)


@pytest.mark.parametrize("spec", ["index", "signal"])
def test_stand_ins_and_parameters_are_inverses(spec):
    space = build_space(mb.load_spec(spec))
    drawn = space.prior_sample(50)
    params = mb.to_params({name: drawn[name] for name in space.names}, spec)
    np.testing.assert_allclose([params.beta, params.y_0], [drawn["beta"], drawn["y_0"]])
    found = mb.stand_ins(params)
    assert len(found) == {"index": 4, "signal": 7}[spec] and params.fbar == 0.06
    for name, values in found.items():
        np.testing.assert_allclose(values, drawn[name], atol=1e-12)


def test_missing_and_unknown_values_are_named():
    with pytest.raises(mb.InputError, match="No value is given for beta, c, k, tilt"):
        mb.to_params({"sigma0": 0.1, "mu": 3.0})
    with pytest.raises(mb.InputError, match="kappa is no parameter"):
        mb.to_params({"kappa": 1.0})


def test_the_emulator_has_the_pdes_vols_and_slopes_at_a_new_point(stored, pricer):
    values = {name: np.median(pricer.draws[name]) for name in pricer.names}
    exact = mb.surface_pricer(stored.surface, refinement=stored.summary["modes"][0]["refinement"])

    def vols(price, sigma0):
        return price(mb.to_params(values | {"sigma0": sigma0}))

    at = values["sigma0"]
    found, slope = jax.jit(lambda at: jax.jvp(lambda to: vols(pricer, to), (at,), (1.0,)))(at)
    np.testing.assert_allclose(found, vols(exact, at), atol=1e-4)
    np.testing.assert_allclose(slope, (vols(exact, at + 1e-4) - vols(exact, at - 1e-4)) / 2e-4, rtol=0.03)


def test_the_emulator_says_what_it_does_not_know(stored, pricer):
    params = one_of(stored.params())
    with pytest.warns(UserWarning, match="outside the region"):
        assert np.isfinite(pricer(params.replace(sigma0=3.0))).all()
    with pytest.raises(mb.InputError, match="cannot change rho"):
        pricer(params.replace(rho=-0.9))
    with pytest.raises(mb.InputError, match="averages the signal out"):
        pricer(params.replace(b2=1.0))
    assert np.isnan(jax.jit(lambda rho: pricer(params.replace(rho=rho)))(-0.9)).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"surface": mb.flat_surface()}, r"other options \(SIMULATED.*30 quotes.*20 quotes.*run.surface"),
        ({"spec": "index"}, "cannot change rho, fbar"),
        ({"spec": {"size": 1}}, "size 0, but the spec has 1"),
        ({"priors": {"g": dist.Uniform(0.2, 0.4)}}, "cannot change g"),
        ({"refinement": 1}, "not both"),
        ({"emulate": {}}, "needs a Run or its folder, not dict"),
        ({"surface": "chain.csv"}, "needs a Surface"),
    ],
)
def test_a_model_that_the_emulator_cannot_price_is_refused(stored, pricer, changes, message):
    with pytest.raises(mb.InputError, match=message):
        mb.numpyro_model(**{"surface": stored.surface, "emulate": pricer} | changes)


def test_a_prior_that_excludes_the_runs_draws_is_refused(stored, pricer):
    with pytest.raises(mb.InputError, match="prior of mu excludes all but 0"):
        mb.numpyro_model(stored.surface, priors={"mu": dist.Uniform(500.0, 501.0)}, emulate=pricer)


def test_the_emulated_model_is_the_runs_posterior_and_predicts_quotes(stored, pricer):
    model, draws = mb.numpyro_model(stored.surface, emulate=pricer), draws_of(stored)
    values = {name: draws.flat()[name] for name in draws.space.names}
    at = values | {"step_limiter": np.zeros((len(values["mu"]), 2))}
    by_site = jax.jit(jax.vmap(lambda draw: compute_log_probs(model, (), {}, draw)[0]))(at)
    np.testing.assert_allclose(
        by_site["iv"], draws.group("sample_stats")["joint_log_likelihood"].ravel(), atol=0.1
    )
    np.testing.assert_allclose(by_site["mu"], draws.space.log_priors(values)["mu"])

    values["sigma0"] = np.append(values["sigma0"][:-1], 3.0)  # the last draw is beyond the emulator
    quotes = np.asarray(jax.jit(Predictive(model, values))(jax.random.key(0))["iv"])
    assert np.isnan(quotes[-1]).all()
    stored_quotes = np.concatenate(draws.group("posterior_predictive")["iv"])
    assert quotes[:-1].std(axis=0).mean() == pytest.approx(stored_quotes.std(axis=0).mean(), rel=0.15)
    np.testing.assert_allclose(quotes[:-1].mean(axis=0), stored_quotes.mean(axis=0), atol=0.002)


def banana():
    x = numpyro.sample("x", dist.Normal())
    numpyro.sample("y", dist.LogNormal(x**2 / 4, 0.05))
    with numpyro.plate("pair", 2):
        numpyro.sample("z", dist.Normal(x, 0.1))


def banana_draws(count):
    x, *noise = np.random.default_rng(0).standard_normal((4, count))
    return {"x": x, "y": np.exp(x**2 / 4 + 0.05 * noise[0]), "z": x[:, None] + 0.1 * np.transpose(noise[1:])}


def test_whitening_makes_a_curved_ridge_a_standard_normal_and_keeps_the_density():
    model = numpyro.handlers.scope(mb.whitened(banana, banana_draws(2000)), "day")
    white = np.random.default_rng(1).standard_normal((200, 4))

    def energy_and_check(white):
        def flat_values(white):
            values = constrain_fn(model, (), {}, sites(white))
            return jax.numpy.hstack([values["day/x"], values["day/y"], values["day/z"]])

        def sites(white):
            return {"day/step_limiter": np.zeros(2), "day/x": white[0], "day/y": white[1], "day/z": white[2:]}

        x = flat_values(white)
        density = numpyro.infer.util.log_density(banana, (), {}, {"x": x[0], "y": x[1], "z": x[2:]})[0]
        volume = jax.numpy.log(jax.numpy.diag(jax.jacfwd(flat_values)(white))).sum()
        return potential_energy(model, (), {}, sites(white)), density + volume

    energy, log_density = map(np.asarray, jax.jit(jax.vmap(energy_and_check))(white))
    assert (
        np.ptp(energy + log_density) < 1e-8
    )  # what NUTS moves on is the density of the values that it reports
    assert np.std(energy - (white**2).sum(axis=1) / 2) < 0.3


def test_whitening_needs_draws_of_the_models_sites():
    for draws, message in (
        (banana_draws(10), "at least 30"),
        ({"w": np.ones(50)}, "samples none of w"),
        ({"x": np.ones((50, 4))}, "chains end to end"),
        ({"x": np.ones(50), "y": np.ones(40)}, "same number"),
    ):
        with pytest.raises(mb.InputError, match=message):
            mb.whitened(banana, draws)


@pytest.mark.slow
def test_a_chain_that_starts_where_the_emulator_knows_nothing_finds_the_posterior(stored, pricer):
    def from_scratch():
        values = {
            name: numpyro.sample(name, stored.spec.parameters[name].to_numpyro()) for name in pricer.names
        }
        vols = pricer.in_model(mb.to_params(values))
        numpyro.sample(
            "iv", mb.QuoteLikelihood(stored.surface, vols, 0.001, 0.002), obs=stored.surface.column("iv")
        )

    mcmc = MCMC(NUTS(from_scratch), num_warmup=200, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = mcmc.get_samples()
    assert draws["emulator_distance"].max() < 1
    assert abs(draws["sigma0"].mean() - pricer.draws["sigma0"].mean()) < 2 * pricer.draws["sigma0"].std()
