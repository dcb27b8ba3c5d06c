"""Modes, audits and extensions, on a ladder of plain densities."""

import dataclasses

import numpy as np
import pytest
import scipy.integrate

from marketron_bayes.sampling import modes
from marketron_bayes.sampling.checkpoint import Checkpoint
from marketron_bayes.sampling.posterior import extend, sample_posterior
from marketron_bayes.sampling.stages import Options, Stages

STAGES = Stages(Options(sampler="nuts", draws=300))
SLOPES = 0.01 * np.array([[2.0, 0.5], [1.0, -1.0], [1.5, 2.0], [0.0, 1.0]])


@dataclasses.dataclass
class Rungs:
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

    def reference(self, scores):
        return (self.target if self.blind and self.blind.pop() else self.targets[-1]).outputs(scores)

    def error(self, scores, reference):
        return np.abs(self.target.outputs(scores) - reference).max()


def log_evidence(target):
    axis = np.linspace(-6, 6, 1201)
    density = np.exp(-target.energy(np.stack(np.meshgrid(axis, axis), axis=-1))) / (2 * np.pi)
    return np.log(scipy.integrate.trapezoid(scipy.integrate.trapezoid(density, axis), axis))


def two_wells(plain, lean):
    """Optima near -1 and +1 in the first score. The larger `lean`, the shallower the left one."""
    slopes, bends = np.zeros((4, 2)), np.zeros((4, 2))
    bends[0, 0], slopes[1, 0], slopes[2, 1] = 0.06, 0.01 * lean, 0.01
    return plain(slopes, [0.06, 0.01 * lean, 0, 0], bends=bends)


def test_separate_modes_are_weighed_by_their_mass(plain):
    target = two_wells(plain, 0.7)
    posterior = sample_posterior(Rungs([target]), STAGES)
    assert np.log(posterior.weights[0] / posterior.weights[1]) == pytest.approx(2 * 0.7**2, abs=0.12)
    assert np.logaddexp(*(mode.log_evidence for mode in posterior.modes)) == pytest.approx(
        log_evidence(target), abs=0.1
    )


def test_chains_that_drain_into_a_sampled_mode_are_not_counted_again(plain, monkeypatch):
    target = plain(SLOPES, np.zeros(4))
    (true,) = modes.find_modes(target, np.ones((1, 2)))
    shallow = modes.Mode(modes.Gaussian(np.array([2.5, 2.5]), true.shape.root), true.log_evidence - 5)
    monkeypatch.setattr(modes, "find_modes", lambda *_: [true, shallow])
    (mode,) = sample_posterior(Rungs([target]), STAGES).modes
    assert mode.log_evidence == pytest.approx(log_evidence(target), abs=0.1)


@pytest.mark.parametrize("blind", [False, True], ids=["at the mode", "only at the draws"])
def test_a_failed_audit_refines_the_grid_and_samples_again(plain, blind):
    coarse, fine = plain(0.5 * SLOPES, SLOPES @ [1, 1]), plain(SLOPES, SLOPES @ [1, 1])
    (mode,) = sample_posterior(Rungs([coarse, fine], blind=[True] * (blind and 2)), STAGES).modes
    assert mode.problem.refinement == 1 and mode.error == 0
    assert ["its grid was refined" in reason for reason in mode.discarded] == [True] * bool(blind)
    assert mode.log_evidence == pytest.approx(log_evidence(fine), abs=0.1)
    assert abs(log_evidence(coarse) - log_evidence(fine)) > 0.3


def test_a_grid_that_fails_costs_one_block_of_draws(plain):
    coarse, fine = plain(0.5 * SLOPES, SLOPES @ [1, 1]), plain(SLOPES, SLOPES @ [1, 1])
    names = []

    class Listed(Checkpoint):
        def stage(self, name, compute, usable):
            names.append(name)
            return compute()

    sample_posterior(
        Rungs([coarse, fine], blind=[True] * 2), dataclasses.replace(STAGES, checkpoint=Listed())
    )
    blocks = [sum(f"level{level}-nuts" in name for name in names) for level in (0, 1)]
    assert blocks == [1, 6]


def test_a_checkpoint_from_a_lattice_of_another_size_still_resumes(plain, tmp_path):
    class Quoted(Rungs):
        def error(self, scores, reference):
            return np.abs(self.target.outputs(scores)[:, :4] - reference[:, :4]).max()

    wider = np.vstack([SLOPES, np.zeros(2)])
    stages = Stages(Options(sampler="nuts", draws=50), Checkpoint(tmp_path))
    sample_posterior(Quoted([plain(SLOPES, SLOPES @ [1, 1])]), stages)
    target = plain(wider, wider @ [1, 1])
    (mode,) = sample_posterior(Quoted([target]), dataclasses.replace(stages, options=STAGES.options)).modes
    np.testing.assert_allclose(mode.draws["outputs"], target.outputs(mode.draws["scores"]))


def test_an_extension_keeps_the_draws_and_carries_each_chain_on(plain):
    target = plain(SLOPES, SLOPES @ [1, 1])
    first = sample_posterior(Rungs([target]), Stages(Options(sampler="nuts", draws=40)))
    (mode,) = extend(first, STAGES).modes
    np.testing.assert_array_equal(mode.draws["scores"][:, :40], first.modes[0].draws["scores"])
    assert (
        mode.draws["scores"].shape == (4, 300, 2)
        and mode.log_evidence_error < first.modes[0].log_evidence_error
    )
    assert mode.log_evidence == pytest.approx(log_evidence(target), abs=0.1)
