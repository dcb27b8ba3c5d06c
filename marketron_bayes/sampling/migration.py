"""What an unfinished run of checkpoint format 1 or 2 had computed, as material for the adaptation loop.

The search for modes has the same stages in every format, and is simply replayed. All else that such a checkpoint holds
of a mode is in stages named `level...`.
"""

import numpy as np

from marketron_bayes.sampling.adaptation import Adaptation, evaluated
from marketron_bayes.sampling.checkpoint import Arrays
from marketron_bayes.sampling.density import Density
from marketron_bayes.sampling.emulator import Evaluations
from marketron_bayes.sampling.stages import Stages
from marketron_bayes.sampling.training import MAX_PAIRS_PER_COORDINATE, Pairs, TrainingSet


def with_older_work(state: Adaptation, stages: Stages) -> Adaptation:
    """`state`, starting from the older draws, and with the older evaluations that today's grids confirm."""
    stored = stages.checkpoint.stored(stages.prefix + "level")
    # Warm-up stages go first, so that the chains stand where sampling left them.
    names = sorted(stored, key=lambda name: ("emulator" in name or "nuts" in name, len(name), name))
    older = [stored[name] for name in names if "z" in stored[name] and "audit" not in name]
    if draws := [stage["z"] for stage in older if stage["z"].ndim == 3]:
        state = state.but(visited=np.concatenate(draws, axis=1), experience=1)
    if state.training and older:
        state = state.but(training=_with_evaluations(state.training, older, stages))
    return state


def _with_evaluations(training: TrainingSet, older: list[Arrays], stages: Stages) -> TrainingSet:
    fine = []
    for stage in (stage for stage in older if "outputs" in stage):
        found = Evaluations(*(stage[key].reshape(-1, stage[key].shape[-1]) for key in ("z", "outputs")))
        if _are_of(training.priced, found):
            training = training.with_raw(found)
        elif training.coarse and _are_of(training.target, found):
            fine.append(found)
    if training.coarse and fine:
        most = MAX_PAIRS_PER_COORDINATE * training.target.n_forward
        z, outputs = (np.concatenate(column)[-most:] for column in zip(*fine, strict=True))
        coarse = evaluated(training.coarse, z, stages, "migrated")
        training = training.with_pairs(Pairs(*coarse, outputs, np.zeros(len(z), dtype=bool)))
    return training


def _are_of(density: Density, evaluations: Evaluations) -> bool:
    """Whether `density` gives these outputs. A grid may have changed since, and a stage's name does not say."""
    outputs = density.outputs(evaluations.z[0])
    return outputs.shape == evaluations.outputs[0].shape and np.allclose(
        outputs, evaluations.outputs[0], 1e-7, 0
    )
