"""The inputs of a calibration. Checkpoints, resuming and `batch` all compare them by the fingerprints made here."""

import dataclasses
from collections.abc import Sequence

from marketron_bayes.fingerprint import Fingerprint
from marketron_bayes.jobs.physical_side import PhysicalInputs, PhysicalSide, stored_closes
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.problem import data_digests, stored_terms
from marketron_bayes.model.spec import Spec
from marketron_bayes.model.terms.term import StoredTerm
from marketron_bayes.runs.own_model import OWN_MODEL
from marketron_bayes.runs.stored import Calibration, tree_of


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The index's quotes, the spec with any closes, and any other data, such as VIX quotes."""

    surface: Surface
    physical: PhysicalInputs
    other_terms: Sequence[StoredTerm] = ()
    spec_file: str = ""  # its name, for the report alone

    def fingerprint(self, side: PhysicalSide) -> Fingerprint:
        """For a checkpoint: all that the draws depend on, apart from the sampler's options."""
        return _fingerprint(self.surface, self.other_terms, side.spec) | side.fingerprint()

    def differences(self, run: Calibration) -> list[str]:
        """The names of the inputs in which a finished `run` differs."""
        spec = self.physical.final_spec(run.physical)
        asked = _fingerprint(self.surface, self.other_terms, spec) | self.physical.fingerprint(run.physical)
        stored = _fingerprint(run.surface, stored_terms(tree_of(run)), run.spec) | stored_closes(run)
        return asked.differences(stored) + ["sampler, which was your own"] * (OWN_MODEL in run.summary)

    def obstacles_to_resuming(self, run: Calibration) -> list[str]:
        """The `differences`, except for closes that the run can gain without a change to its draws."""
        can_gain_closes = run.physical is None and self.physical.can_join_finished_run
        return [name for name in self.differences(run) if not (name == "closes" and can_gain_closes)]


def _fingerprint(surface: Surface, other_terms: Sequence[StoredTerm], spec: Spec) -> Fingerprint:
    return Fingerprint(data_digests(surface, other_terms)) | {"spec": spec.as_dict()}
