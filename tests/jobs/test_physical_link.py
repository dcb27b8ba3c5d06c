"""From the stored physical run to a calibration and its wedge."""

from types import SimpleNamespace

import numpy as np
import pytest

import marketron_bayes as mb
from marketron_bayes.analysis.wedge.measures import paired
from marketron_bayes.dynamics.parameter_table import P_BLOCK
from marketron_bayes.model import physical_link
from marketron_bayes.model.space import build_space
from marketron_bayes.runs import record
from marketron_bayes.runs.draws import draws_of
from marketron_bayes.runs.stored import tree_of

FREE = {"prior": "normal", "mean": 0.0, "sd": 0.1}


@pytest.fixture
def measured(root):
    return mb.load_physical_run(root / "tests" / "stored" / "v1" / "physical")


@pytest.mark.parametrize("free", [{}, {"rho": FREE, "fbar": FREE}])
def test_the_pool_gives_back_the_joint_draws_of_all_that_the_options_do_not_set(measured, free):
    spec, pool, flow = physical_link.link(mb.load_spec({"parameters": free}), measured.draws)
    space = build_space(spec)
    assert set(space.names[: space.cut]) == set(P_BLOCK) - set(free)
    values = space.values(np.pad(pool, ((0, 0), (0, len(space.names) - space.cut))))
    for name, column in ({name: values[name] for name in space.names[: space.cut]} | flow).items():
        np.testing.assert_allclose(column, measured.draws[name].ravel(), rtol=1e-9)


@pytest.mark.slow
def test_each_draw_of_a_calibration_keeps_its_physical_flow_and_replaced_entries_are_named(
    measured, small_surface, truth, monkeypatch
):
    monkeypatch.setattr("marketron_bayes.sampling.adaptation.PILOT_DRAWS", 40)
    monkeypatch.setattr("marketron_bayes.sampling.audit.AUDITED_DRAWS", 2)
    monkeypatch.setattr("marketron_bayes.model.problem.STARTS", 2)
    measured.summary["until"] = "2023-12-01"
    monkeypatch.setattr("marketron_bayes.runs.record.PRIOR_DRAWS", 4)
    for name in P_BLOCK:  # a narrow P-block is quick to sample
        draws = tree_of(measured)["posterior"][name].values
        draws[...] = getattr(truth, name) + 0.02 * (draws - draws.mean())
    known = {name: getattr(truth, name) for name in ("alpha", "beta", "mu", "c", "k")}
    spec = {"parameters": known | {"ybar": 1.0}, "physical": {"c": 0.02, "rho": -0.9}}
    run = mb.calibrate(small_surface, spec, physical_run=measured, chains=2, draws=20, analyses=False)
    (said,) = [warning for warning in run.summary["warnings"] if "replaces" in warning]
    assert "parameters.ybar = 1.0; physical.c = 0.02; physical.rho = -0.9." in said
    assert any("32 days from the quotes" in warning for warning in run.summary["warnings"])

    physical, p = {name: draws.ravel() for name, draws in measured.draws.items()}, run.params()
    rows = np.abs(p.rho[:, None] - physical["rho"]).argmin(axis=1)
    assert len(set(rows)) > 10
    for name in P_BLOCK:
        np.testing.assert_allclose(getattr(p, name), physical[name][rows], rtol=1e-6)
    np.testing.assert_array_equal(draws_of(run).group("physical_flow")["c"].ravel(), physical["c"][rows])
    pairs = paired(draws_of(run), 40, {}, np.random.default_rng(0))
    np.testing.assert_array_equal(pairs.physical["sigma0"], physical["sigma0"][rows])
    np.testing.assert_array_equal(pairs.physical["y_0"], measured.memory.ravel()[rows])
    assert "rho" not in mb.agreement(run)["parameters"], "the options took it from the closes"


def test_a_spec_that_assumes_nothing_draws_no_warning_and_an_unused_entry_does():
    assert not physical_link.replaced(mb.load_spec({"parameters": {"rho": FREE}}))
    assert "physical.mode = joint" in physical_link.replaced(mb.load_spec({"physical": {"mode": "joint"}}))[0]
    stated = {"rho": -0.9, "c": 0.02, "fbar": 0.03}
    (warning,) = physical_link.unused(mb.load_spec({"physical": stated}))
    assert "not from physical.rho" in warning
    assert not physical_link.unused(mb.load_spec({"physical": stated | {"mode": "cut"}}))


def test_the_physical_flow_varies_though_nothing_is_cut(run, monkeypatch):
    monkeypatch.setattr(record, "mode_groups", lambda _: {})
    draws = draws_of(run)
    shape, lattice = draws.unconstrained.shape[:2], draws.problem.pricer.to_quotes.shape[1]
    unpicked = {
        "z": draws.unconstrained,
        "outputs": np.full((*shape, lattice), 0.2),
        "pick": np.zeros(shape, int),
    }
    mode, flow = SimpleNamespace(problem=draws.problem, draws=unpicked), np.arange(50.0)
    kept = record._groups(mode, np.random.default_rng(0), {"c": flow, "fbar": -flow})["physical_flow"]
    assert set(kept["c"].ravel()) == set(flow) and np.array_equal(kept["fbar"], -kept["c"])
