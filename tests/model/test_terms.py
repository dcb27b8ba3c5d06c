"""A new kind of data is one term. This file defines a toy one, and gets sampling, storing, resuming and a summary."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import numpy as np
import pytest
import xarray as xr

import marketron_bayes as mb
from marketron_bayes.arrays import backend
from marketron_bayes.fingerprint import digest
from marketron_bayes.jobs.calibrate import calibrate_inputs
from marketron_bayes.jobs.history_input import HistoryInput
from marketron_bayes.jobs.inputs import Inputs
from marketron_bayes.jobs.physical_side import PhysicalInputs
from marketron_bayes.model import problem
from marketron_bayes.model.error_model import log_density
from marketron_bayes.model.terms.index_options import IndexOptions, Pde
from marketron_bayes.model.terms.term import PricedTerm, TermSummary
from marketron_bayes.parallel import Progress
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.resuming import Work
from marketron_bayes.sampling.stages import Options

LOG_SD = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HalfLife:
    """The forward map. Like a PDE's, its result has an error that a finer grid reduces."""

    relative_error: Any

    def __call__(self, values):
        return (np.log(2) / values["mu"] * (1 + self.relative_error))[..., None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LognormalErrors:
    observed: Any
    size: ClassVar = 1

    def residuals(self, outputs):
        xp, _ = backend(outputs, self.observed)
        return xp.log(self.observed / outputs)

    def variance(self, values):
        return np.full(len(self.observed), LOG_SD**2)

    def __call__(self, outputs, values):
        return log_density(self.residuals(outputs), self.variance(values), None).sum(axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class Survey(PricedTerm):
    """Traders' estimates of the memory's half-life, in years."""

    answers: np.ndarray

    name = "survey"
    tolerances: ClassVar = {"survey_pricing_error": 0.01}
    axes: ClassVar = {"half_life": "question"}
    reference_size = 1

    @property
    def forward(self):
        return HalfLife(np.float64(0.1 / 100**self.refinement))

    @property
    def factors(self):
        return [LognormalErrors(self.answers)]

    def reference(self, points):
        return np.array([[np.log(2) / point.mu] for point in points])

    def audit(self, points, reference):
        priced = np.array([self.forward({"mu": np.float64(point.mu)}) for point in points])
        return {"survey_pricing_error": float(np.abs(priced / reference - 1).max())}

    def groups(self, draws, rng):
        return {"model_survey": {"half_life": self.added_outputs(draws.outputs)}}

    def summarize(self, modes, weights, mixed):
        facts = {"half_life": np.median(mixed["model_survey"]["half_life"])}
        return TermSummary(facts, data_warnings=[f"Only {len(self.answers)} traders answered."])

    def digest(self):
        return digest(self.answers)

    def store(self, tree):
        tree["survey_data"] = xr.DataTree(xr.Dataset({"answers": ("trader", self.answers)}))

    @classmethod
    def load(cls, tree):
        return cls(tree["survey_data"]["answers"].to_numpy()) if "survey_data" in tree else None


SURVEY = Survey(np.array([0.07, 0.08, 0.09, 0.085]))
PRIOR_OF_MU = {"prior": "lognormal", "median": 3.0, "sigma": 1.0}
SPEC = {"parameters": {"tilt": 0.5, "beta": 4, "c": 0.02, "k": 1, "mu": PRIOR_OF_MU}}


def flat_vols(pde, values):
    """A toy pricer for the index, under which its quotes say nothing of mu."""
    return values["sigma0"][..., None] * np.ones(np.size(pde.lattice.log_moneyness))


@pytest.fixture
def calibrate(monkeypatch, tmp_path):
    monkeypatch.setattr(problem, "OPTIONAL_TERMS", [*problem.OPTIONAL_TERMS, Survey])
    monkeypatch.setattr(Pde, "__call__", flat_vols)
    monkeypatch.setattr(IndexOptions, "reference", lambda term, at: np.zeros((len(at), len(term.surface))))
    monkeypatch.setattr(IndexOptions, "audit", lambda *_: {"pricing_error_bp": 0.0})
    monkeypatch.setattr("marketron_bayes.jobs.run.report_html", lambda _: "")
    surface = mb.flat_surface()

    def calibrate(terms, draws, resume=False):
        inputs = Inputs(surface, PhysicalInputs(mb.load_spec(SPEC)), terms)
        work = Work(Options(chains=2, draws=draws), tmp_path, resume, False, Progress(False))
        with work.claimed():
            return calibrate_inputs(inputs, HistoryInput(None, None), work, None, analyses=False, began=0.0)

    return calibrate


def test_a_new_kind_of_data_is_sampled_audited_stored_resumed_and_summarized(
    calibrate, tmp_path, monkeypatch
):
    resume = functools.partial(calibrate, resume=True)
    other_answers = Survey(1.1 * SURVEY.answers)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("marketron_bayes.jobs.calibrate.record", interrupt)
        calibrate([SURVEY], 100)
    with pytest.raises(mb.InputError, match="the checkpoint differs in its survey"):
        resume([other_answers], 100)
    first = resume([SURVEY], 100)
    for terms in ([other_answers], []):
        with pytest.raises(mb.InputError, match="finished run that differs in its survey"):
            resume(terms, 200)
    resume([SURVEY], 200)

    run = mb.load_run(tmp_path)
    mu = draws_of(run).values["mu"]
    np.testing.assert_array_equal(mu[:, :100], draws_of(first).values["mu"])
    # Prior and likelihood are both normal in log mu, so the posterior is known.
    precision = 1 + len(SURVEY.answers) / LOG_SD**2
    mean = (np.log(3.0) + np.log(np.log(2) / SURVEY.answers).sum() / LOG_SD**2) / precision
    assert np.log(mu).mean() == pytest.approx(mean, abs=0.3 * precision**-0.5)
    assert np.log(mu).std() == pytest.approx(precision**-0.5, rel=0.2)

    summary = run.summary
    assert summary["modes"][0]["refinement"] == 1, "the coarsest grid is 10% off, and fails the audit"
    assert summary["survey_pricing_error"] == pytest.approx(0.001)
    assert summary["half_life"] == pytest.approx(np.log(2) / np.median(mu), rel=0.002)
    assert "Only 4 traders answered." in summary["warnings"]
    for idata in (run.idata, run.to_idata(mode=1)):
        assert dict(idata["model_survey"]["half_life"].sizes) == {"chain": 2, "draw": 200, "question": 1}
        np.testing.assert_array_equal(idata["survey_data"]["answers"], SURVEY.answers)
    assert [term.name for term in draws_of(run).problem.terms] == ["quotes", "survey"]
