"""The whole test of k = mu with the signal, on a toy pricer whose evidences are known by quadrature."""

import numpy as np
import pytest
from scipy.special import logsumexp

import marketron_bayes as mb
from marketron_bayes.analysis.equilibrium import rival_models
from marketron_bayes.jobs.batch import _pooled
from marketron_bayes.model.problem import Problem
from marketron_bayes.model.synthetic import build_surface
from marketron_bayes.model.terms.index_options import Pde
from marketron_bayes.report import answers
from marketron_bayes.report.sections import equilibrium_tables

RATE = {"prior": "lognormal", "median": 5, "sigma": 1}
SPEC = {
    "parameters": {"sigma0": 0.2, "tilt": 0.5, "beta": 4, "c": 0.02, "mu": RATE, "k": RATE}
    | {"drive": {"prior": "halfnormal", "sd": 1.5}},
    "errors": {"scale": 0.004, "roughness": 0.001},
}


def toy(T, deviations, values):
    """The memory sets the term structure of the level, and the signal that of the skew."""
    mu, k, drive = (np.asarray(values.get(name, 0.0))[..., None] for name in ("mu", "k", "drive"))
    return 0.2 + 0.03 * np.exp(-mu * T) - 0.01 * drive * np.exp(-k * T) * deviations


def on_lattice(pde, values):
    at, k = pde.lattice.maturities, np.asarray(pde.lattice.log_moneyness)
    return toy(np.repeat(np.asarray(at.T), k.shape[1]), (k / np.asarray(at.scale)[:, None]).ravel(), values)


def by_quadrature(surface, spec):
    problem, nodes = Problem(surface, spec), np.linspace(-3.5, 3.5, 29)
    size = len(problem.space.names)
    grid = np.stack(np.meshgrid(*[nodes] * size), axis=-1).reshape(-1, size)
    return logsumexp(-problem.target.energy(grid)) + size * np.log(0.25 / np.sqrt(2 * np.pi))


@pytest.mark.slow
def test_the_factors_are_those_of_quadrature_under_each_degree(monkeypatch):
    monkeypatch.setattr(Pde, "__call__", on_lattice)
    monkeypatch.setattr(Problem, "reference", lambda *_: np.zeros(1))
    monkeypatch.setattr(Problem, "error", lambda *_: 0.0)
    T, deviations = np.geomspace(0.02, 1.5, 10)[:, None], np.linspace(-2.4, 1.4, 10)
    iv = toy(T, deviations, {"mu": 15.0, "k": 1.5, "drive": 0.9})
    surface = build_surface(T, 0.21 * T**0.5 * deviations, iv, r=0.0, q=0.0, spread=0.001)
    run = mb.calibrate(surface, SPEC, chains=2, draws=100, analyses=False)
    result = mb.equilibrium(run)
    by_degree = sorted(rival_models.specs_by_degree(run.spec), key=lambda spec: spec.errors.degree)
    for row, spec in zip(result["degrees"], by_degree, strict=True):
        specs = spec, rival_models.tied_spec(spec), rival_models.spec_without_signal(spec)
        free, tied, no_signal = (by_quadrature(surface, each) for each in specs)
        assert row["degree"] == spec.errors.degree
        assert row["log_bayes_factor_equal"] == pytest.approx(tied - free, abs=0.25)
        assert row["log_bayes_factor_signal"] == pytest.approx(free - no_signal, abs=0.25)
    assert result["verdict"] == "driven" and result["conclusion"][0].startswith("The evidence favours the")
    assert result["log_bayes_factor_equal"] == pytest.approx(result["degrees"][1]["log_bayes_factor_equal"])
    assert answers.equilibrium(run).startswith("Driven") and len(equilibrium_tables(result)) == 2

    audits = {"2024-01-02": 3.0, "2024-01-03": 4.0, "2024-01-04": 9.0}
    pooled = _pooled({date: result | {"summary": {"pricing_error_bp": bp}} for date, bp in audits.items()})
    assert pooled["dates"] == ["2024-01-02", "2024-01-03"] and "2024-01-04" in pooled["warnings"][0]
    assert pooled["effective_dates"] == pytest.approx(1.0) and pooled["verdict"] == "driven"
