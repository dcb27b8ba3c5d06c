"""Runs that are made of a user's own draws."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS

import marketron_bayes as mb
from marketron_bayes.analysis.wedge.data_support import rests_on
from marketron_bayes.jobs.own_models import from_numpyro as module
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.netcdf import as_idata


@pytest.fixture(scope="module")
def sites(stored):
    """The stored run's draws, as a user's sampler would have left them."""
    draws = draws_of(stored)
    return {name: draws.values[name] for name in draws.space.names} | {"model_iv": draws.vols}


@pytest.fixture
def quickly(monkeypatch):
    """Fewer prices, and no audit of the grid, which the slow tests keep."""
    monkeypatch.setattr(module, "CHECKED_DRAWS", 20)
    monkeypatch.setattr(module, "audited", lambda problem, z, stages: (problem, 1.0))
    monkeypatch.setattr("marketron_bayes.runs.record.PRIOR_DRAWS", 10)


def converted(stored, draws, **options):
    refinement = stored.summary["modes"][0]["refinement"]
    return mb.from_numpyro(draws, stored.surface, stored.spec, refinement=refinement, **options)


@pytest.mark.parametrize("kind", ["this ArviZ's", "DataTree"])
def test_an_arviz_object_gives_back_the_run_that_it_came_from(stored, sites, quickly, kind):
    groups = {name: xr.Dataset(stored.idata[name].data_vars) for name in ("posterior", "sample_stats")}
    posterior = groups["posterior"].drop_vars("tilt")  # alpha and beta say the same
    posterior["model_iv"] = ("chain", "draw", "quote"), sites["model_iv"]
    tree = xr.DataTree.from_dict(groups | {"posterior": posterior})
    run = converted(stored, tree if kind == "DataTree" else as_idata(tree), own_priors=[])
    assert run.summary["own_model"]["prices_passed"] and run.summary["log_evidence"] is None
    assert not any("--" in warning for warning in run.summary["warnings"])
    columns = ["median", "upper", "contraction"]
    np.testing.assert_allclose(run.to_frame()[columns], stored.to_frame()[columns], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(draws_of(run).vols, sites["model_iv"], atol=1e-7)


def test_vols_that_are_not_the_pdes_fail_the_run(stored, sites, quickly):
    noise = 0.001 * np.random.default_rng(0).standard_normal((*sites["mu"].shape, 1))
    for wrong in (noise, 0.005):
        run = converted(stored, sites | {"model_iv": sites["model_iv"] + wrong})
        assert not run.summary["converged"] and "bp from the PDE's" in run.summary["warnings"][0]
    with pytest.raises(mb.InputError, match=r"failed their check.*train_pricer"):
        mb.emulated_pricer(run)


def test_draws_at_the_edge_of_the_emulator_fail_the_run(stored, sites, quickly):
    distance = np.linspace(0.9, 1.1, sites["mu"].size).reshape(sites["mu"].shape)
    run = converted(stored, sites | {"emulator_distance": distance})
    assert run.summary["warnings"][0].startswith(
        "50.0% of the draws have left the region that the emulator knows"
    )


def test_what_rests_on_an_own_prior_is_withheld(stored, sites, pricer, quickly):
    def model():
        values = {
            name: numpyro.sample(name, dist.Gamma(4.0, 0.5) if name == "beta" else prior.to_numpyro())
            for name, prior in stored.spec.settings().items()
            if isinstance(prior, mb.Prior)
        }
        scales = values["error_scale"], values["error_roughness"]
        quotes = mb.QuoteLikelihood(stored.surface, pricer.in_model(mb.to_params(values)), *scales)
        numpyro.sample("quotes", quotes, obs=stored.surface.column("iv"))

    run = converted(
        stored, sites | {"model_iv": pricer(stored.params()).reshape(sites["model_iv"].shape)}, model=model
    )
    assert (run.summary["own_model"]["own_priors"], run.summary["own_model"]["likelihood"]) == (
        ["beta"],
        "spec",
    )
    labels = run.to_frame().set_index("parameter")["label"]
    assert list(labels[["sigma0", "alpha", "beta"]]) == ["identified", "unknown prior", "unknown prior"]
    implied = [
        rests_on(draws_of(each), False)["variance_premium"]["option_implied"] for each in (stored, run)
    ]
    assert implied == ["identified", "prior-dominated"]
    with pytest.raises(mb.InputError, match="needs the prior and the likelihood"):
        mb.equilibrium(run)


def test_without_the_model_no_prior_is_taken_for_the_specs(stored, sites, quickly):
    run = converted(stored, sites)
    assert set(run.to_frame()["label"]) == {"unknown prior", ""}
    assert any("their priors are unknown" in warning for warning in run.summary["warnings"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sites: {name: sites[name] for name in sites if name != "model_iv"}, "lack model_iv"),
        (lambda sites: {name: sites[name] for name in sites if name != "error_scale"}, "lack error_scale"),
        (lambda sites: {name: sites[name] for name in sites if name != "mu"}, "No value is given for mu"),
        (lambda sites: {name: np.concatenate(sites[name]) for name in sites}, "group_by_chain"),
        (
            lambda sites: sites | {"model_iv": sites["model_iv"][..., 1:]},
            "Pass the surface that the model priced",
        ),
        (lambda sites: sites | {"rho": 0 * sites["mu"] - 0.9}, "rho = -0.9, which the spec does not allow"),
        (lambda sites: sites | {"k": 0 * sites["mu"] + 0.01}, "draws of k, such as 0.01, are outside"),
        (lambda sites: sites | {"k": np.nan * sites["mu"]}, "of k are not finite"),
        (lambda sites: sites | {"k": sites["k"][0]}, "one shape"),
        (lambda sites: MCMC(NUTS(lambda: None), num_warmup=1, num_samples=1), "no draws yet"),
        (lambda sites: xr.DataTree(), "no posterior draws in this DataTree"),
    ],
)
def test_draws_that_make_no_run_are_explained(stored, sites, change, message):
    with pytest.raises(mb.InputError, match=message):
        converted(stored, change(sites))


@pytest.mark.slow
def test_a_run_of_an_own_model_is_analysed_saved_and_not_resumed(stored, tmp_path, assert_as_declared):
    surface, emulated = (
        stored.surface,
        mb.numpyro_model(stored.surface, priors={"k": dist.Gamma(9.0, 3.0)}, emulate=stored),
    )

    def model(strength):
        emulated()
        numpyro.sample("other data", dist.Normal(numpyro.sample("level", dist.Normal()), strength), obs=1.0)

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(0), 0.5)
    run = mb.from_numpyro(mcmc, surface, stored.spec)
    facts = run.summary["own_model"]
    assert (facts["own_priors"], facts["likelihood"], facts["prices_passed"]) == (["k"], "own", True)
    assert np.std(run.params().k) == pytest.approx(1.0, rel=0.25)

    for result in (mb.identify(run), mb.wedge(run), mb.check(run)):
        assert_as_declared(result)
        assert (
            "priors of its own for k" in result["warnings"][0]
            and "another likelihood" in result["warnings"][1]
        )
    assert run.analyses["checks"]["power_scaling"] == {}
    assert "spec's error model" in mb.predict(run, expiries=[0.2], strikes=[100.0])["warnings"][0]
    run.save(tmp_path / "own")
    loaded = mb.load_run(tmp_path / "own")
    assert loaded.summary == run.summary and loaded.to_frame().equals(run.to_frame())
    assert "does not know the prior of k" in (tmp_path / "own" / "report.html").read_text()
    with pytest.raises(mb.InputError, match="sampler, which was your own"):
        mb.calibrate(surface, stored.spec, chains=1, draws=400, out=tmp_path / "own", resume=True)


@pytest.mark.slow
def test_a_posterior_that_leaves_the_emulator_is_found_and_a_new_emulator_mends_it(stored, pricer):
    surface = stored.surface.with_vols(1.25 * stored.surface.column("iv"))

    def sampled(emulator):
        mcmc = MCMC(
            NUTS(mb.numpyro_model(surface, emulate=emulator)),
            num_warmup=300,
            num_samples=300,
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0))
        return mb.from_numpyro(mcmc, surface, stored.spec)

    first = sampled(pricer)
    assert not first.summary["own_model"]["prices_passed"] and "train_pricer" in first.summary["warnings"][0]
    second = sampled(mb.train_pricer(surface, stored.spec, first.params()))
    assert second.summary["own_model"]["prices_passed"]
