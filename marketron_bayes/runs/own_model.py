"""What a run knows of the user's own model that made its draws, and what analyses must therefore withhold."""

from collections.abc import Mapping
from typing import Any

OWN_MODEL = "own_model"  # the entry of the summary, which only a run from `from_numpyro` has
SAMPLER = "numpyro"
UNKNOWN_PRIOR = "unknown prior"  # the label of a quantity whose prior was not the spec's

# By analysis: what it cannot know if a prior was not the spec's, and if the likelihood was not.
LIMITS = {
    "identify": (
        "What depends on them is not labelled, and the combinations are measured against the spec's priors.",
        "The labels count all that it adds as data, and the local analyses use the spec's error model.",
    ),
    "checks": (
        "Power-scaling is left out, and the prior predictive check is of the spec's priors.",
        "Power-scaling is left out. The left-out figures assume the spec's error model, so they are rough.",
    ),
    "wedge": (
        "A side that depends on them counts as resting on a prior, whatever the data add.",
        "What is called measured may rest on that.",
    ),
    "score": (
        "",
        "The coverage and the predictive density use the spec's error model, at the scales that were drawn.",
    ),
    "predict": (
        "",
        "The intervals of market prices add the spec's error model, at the scales that were drawn.",
    ),
}


def own_priors(summary: Mapping[str, Any]) -> list[str]:
    """The sampled names whose priors are not known to be the spec's."""
    return summary.get(OWN_MODEL, {}).get("own_priors", [])


def differences_from_spec(facts: Mapping[str, Any], limits: tuple[str, str] | None = None) -> list[str]:
    """Warnings on priors and a likelihood that may not be the spec's. `limits` say what follows."""
    on_priors, on_likelihood = limits or (
        "Analyses withhold what rests on them, and figures show the spec's. If a spec can state them, pass that spec.",
        "Analyses that need a likelihood use the spec's, and say so.",
    )
    warnings = []
    if facts["own_priors"] and on_priors:
        warnings.append(
            f"The model had priors of its own for {', '.join(facts['own_priors'])}, which the run does not know. "
            f"{on_priors}"
            if facts["priors_known"]
            else f"The draws came without their model or own_priors, so their priors are unknown. {on_priors}"
        )
    if facts["likelihood"] != "spec":
        how = "had" if facts["likelihood"] == "own" else "may have had"
        warnings.append(f"The model {how} another likelihood than the spec's, or more data. {on_likelihood}")
    return warnings


def departs_from_spec(summary: Mapping[str, Any]) -> bool:
    """Whether the draws may be of another posterior than the spec's."""
    return OWN_MODEL in summary and bool(differences_from_spec(summary[OWN_MODEL]))


def caveats(summary: Mapping[str, Any], analysis: str) -> list[str]:
    """The warnings that this analysis of the run must carry."""
    if OWN_MODEL not in summary or analysis not in LIMITS:
        return []
    return differences_from_spec(summary[OWN_MODEL], LIMITS[analysis])
