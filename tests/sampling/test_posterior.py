"""Modes, audits and extensions, on plain densities that stand for grids."""

import dataclasses

import numpy as np
import pytest
import scipy.integrate

from marketron_bayes.parallel import Progress
from marketron_bayes.sampling import modes
from marketron_bayes.sampling.adaptation import Adaptation
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.migration import with_older_work
from marketron_bayes.sampling.posterior import extend, sample_posterior
from marketron_bayes.sampling.stages import Options, Stages

STAGES = Stages(Options(sampler="nuts", draws=300))
SLOPES = 0.01 * np.array([[2.0, 0.5], [1.0, -1.0], [1.5, 2.0], [0.0, 1.0]])


@dataclasses.dataclass
class Grids:
    """`targets` by refinement, of which the last is the reference. The first `blind` audits see no error."""

    targets: list
    refinement: int = 0
    blind: list = dataclasses.field(default_factory=list)
    tolerance, discrepancy = 1e-3, "The outputs are off by {:.3f}"

    @property
    def target(self):
        return self.targets[self.refinement]

    def starts(self, _):
        return np.array([[-1.0, 0.0], [1.0, 0.0]])

    def finer(self):
        return (
            dataclasses.replace(self, refinement=self.refinement + 1)
            if self.targets[self.refinement + 1 :]
            else None
        )

    def coarse(self):
        return self.targets[0] if self.refinement else None

    def reference(self, z):
        return (self.target if self.blind and self.blind.pop() else self.targets[-1]).outputs(z)

    def error(self, z, reference):
        return np.abs(self.target.outputs(z) - reference).max()


def log_evidence(target):
    axis = np.linspace(-6, 6, 1201)
    density = np.exp(-target.energy(np.stack(np.meshgrid(axis, axis), axis=-1))) / (2 * np.pi)
    return np.log(scipy.integrate.trapezoid(scipy.integrate.trapezoid(density, axis), axis))


def two_wells(plain, lean):
    """Optima near -1 and +1 in the first coordinate. The larger `lean`, the shallower the left one."""
    slopes, bends = np.zeros((4, 2)), np.zeros((4, 2))
    bends[0, 0], slopes[1, 0], slopes[2, 1] = 0.06, 0.01 * lean, 0.01
    return plain(slopes, [0.06, 0.01 * lean, 0, 0], bends=bends)


def test_separate_modes_are_weighed_by_their_mass(plain):
    target = two_wells(plain, 0.7)
    posterior = sample_posterior(Grids([target]), STAGES)
    assert np.log(posterior.weights[0] / posterior.weights[1]) == pytest.approx(2 * 0.7**2, abs=0.12)
    assert np.logaddexp(*(mode.evidence.log for mode in posterior.modes)) == pytest.approx(
        log_evidence(target), abs=0.1
    )


def test_chains_that_drain_into_a_sampled_mode_are_not_counted_again(plain, monkeypatch):
    target = plain(SLOPES, np.zeros(4))
    (true,) = modes.find_modes(target, np.ones((1, 2)))
    shallow = modes.Mode(modes.Gaussian(np.array([2.5, 2.5]), true.shape.root), true.log_evidence - 5)
    monkeypatch.setattr(modes, "find_modes", lambda *_: [true, shallow])
    (mode,) = sample_posterior(Grids([target]), STAGES).modes
    assert mode.evidence.log == pytest.approx(log_evidence(target), abs=0.1)


@pytest.mark.parametrize("route", ["emulator", "nuts"])
@pytest.mark.parametrize("blind", [False, True], ids=["at the mode", "only at the draws"])
def test_a_failed_audit_refines_the_grid_before_any_draw_is_kept(plain, blind, route):
    coarse, fine = plain(0.5 * SLOPES, SLOPES @ [1, 1]), plain(SLOPES, SLOPES @ [1, 1])
    names, said = [], []

    class Listed(Checkpoint):
        def stage(self, name, compute):
            names.append(name)
            return compute()

    stages = Stages(Options(sampler=route, draws=300), Listed(), Progress(said.append))
    (mode,) = sample_posterior(Grids([coarse, fine], blind=[True] * (blind and 2)), stages).modes
    assert mode.problem.refinement == 1 and mode.error == 0
    assert sum("refining its grid" in line for line in said) == 1
    assert sum("round" in name and name.endswith("audit") for name in names) == 1 + blind
    assert sum("-draws" in name for name in names) == 6 and not mode.discarded
    assert mode.evidence.log == pytest.approx(log_evidence(fine), abs=0.1)
    assert abs(log_evidence(coarse) - log_evidence(fine)) > 0.3


def test_an_older_checkpoints_outputs_are_used_only_if_todays_grid_gives_them(plain, tmp_path):
    target, wider = plain(SLOPES, SLOPES @ [1, 1]), np.vstack([SLOPES, np.zeros(2)])
    z = np.random.default_rng(0).normal(0.8, 0.3, (3, 4, 50, 2))
    older = {
        "good": target,
        "other-size": plain(wider, np.zeros(5)),
        "other-grid": plain(1.1 * SLOPES, np.zeros(4)),
    }
    checkpoint = Checkpoint(tmp_path)
    checkpoint.open(dataclasses.asdict(Options()), resume=False, overwrite=False)
    for (name, density), own in zip(older.items(), z, strict=True):
        checkpoint.stage(
            f"mode0-level0-{name}", lambda d=density, at=own: {"z": at, "outputs": d.outputs(at)}
        )
    stages = Stages(Options(draws=50), checkpoint)
    own = stages.within("mode0")
    state = with_older_work(Adaptation.at_mode(Grids([target]), modes.Gaussian.of(z), own), own)
    np.testing.assert_array_equal(state.training.raw.z, np.concatenate(z[0]))
    assert state.visited.shape == (4, 150, 2)
    (mode,) = sample_posterior(Grids([target]), stages).modes
    np.testing.assert_allclose(mode.draws["outputs"], target.outputs(mode.draws["z"]))


def test_an_extension_keeps_the_draws_and_carries_each_chain_on(plain):
    target = plain(SLOPES, SLOPES @ [1, 1])
    first = sample_posterior(Grids([target]), Stages(Options(sampler="nuts", draws=40)))
    (mode,) = extend(first, STAGES).modes
    np.testing.assert_array_equal(mode.draws["z"][:, :40], first.modes[0].draws["z"])
    assert mode.draws["z"].shape == (4, 300, 2) and mode.evidence.error < first.modes[0].evidence.error
    assert mode.evidence.log == pytest.approx(log_evidence(target), abs=0.1)
