"""Where a calibration came from, in words: its spec, its quotes' file and underlying, and each parameter's prior."""

from collections.abc import Iterable
from typing import Any

from marketron_bayes.analysis.words import listing
from marketron_bayes.model.joint import PHYSICAL, closes_priors
from marketron_bayes.model.space import admissible_settings, build_space
from marketron_bayes.model.spec import Spec, load_spec, named_specs
from marketron_bayes.model.staged import FROM_HISTORY
from marketron_bayes.runs.own_model import own_priors
from marketron_bayes.runs.stored import Calibration, is_joint, variant_of

DERIVED = "derived"  # stands for the prior of a quantity that is computed from the sampled ones


def _entries(spec: Spec) -> dict[str, Any]:
    """What a spec states, apart from what a long history or the command line sets."""
    stated = {
        name: value
        for name, value in spec.parameters.items()
        if not (spec.is_staged and name in FROM_HISTORY)
    }
    return stated | {"size": spec.size, "equilibrium": spec.equilibrium, "errors": spec.errors}


def spec_in_words(spec: Spec) -> str:
    """The name of the nearest spec that the package ships, with the entries in which this one differs."""
    entries, changes = _entries(spec), {}
    for name in named_specs():
        if (shipped := load_spec(name)).is_staged == spec.is_staged:
            theirs = _entries(shipped)
            changes[name] = [key for key in entries | theirs if entries.get(key) != theirs.get(key)]
    nearest = min(changes, key=lambda name: len(changes[name]))
    return nearest + (f", with changes to {listing(changes[nearest])}" if changes[nearest] else "")


def provenance(run: Calibration) -> str:
    """A line such as `Spec: index. Underlying: SPX. Source: chain.csv.`"""
    spec, surface = spec_in_words(run.spec), run.surface
    if file := run.summary.get("spec_file"):
        spec = f"{file} ({spec})"
    return (
        f"Spec: {spec}. Underlying: {surface.underlying or 'not named in the source'}. "
        f"Source: {surface.source or 'no file was recorded'}."
    )


def priors_in_words(run: Calibration, names: Iterable[str]) -> list[str]:
    """The prior of each of these quantities of the posterior, within the bounds where the model is admissible."""
    priors = {name: str(setting) for name, setting in admissible_settings(run.spec).items()}
    if run.physical:
        priors |= dict.fromkeys(run.spec.cut_names(), "posterior of the closes")
        if is_joint(run):
            of_closes = closes_priors(build_space(run.spec), variant_of(run.physical))  # type: ignore[arg-type]
            priors |= {PHYSICAL + name: str(prior) for name, prior in of_closes.items()}
    priors |= dict.fromkeys(own_priors(run.summary), "set by your model")
    return [priors.get(name, DERIVED) for name in names]
