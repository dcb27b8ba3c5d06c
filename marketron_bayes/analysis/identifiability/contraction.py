"""What the data did to the prior, parameter by parameter and in combinations."""

from typing import Any

import numpy as np
import scipy.stats

from marketron_bayes.analysis.words import combination, listing
from marketron_bayes.dynamics.parameter_table import STAND_INS
from marketron_bayes.model.priors import FAR, IDENTIFIED, contraction_label, implied_unconstrained
from marketron_bayes.runs.draws import Draws, band
from marketron_bayes.runs.own_model import UNKNOWN_PRIOR, own_priors

# A posterior that gains fewer bits than this over its prior, and is about as wide, is prior-dominated.
MIN_INFORMATION_GAIN = 0.25
# A parameter is at a bound if the gap between that and its 95% interval is under this share of the interval's width.
NEAR_BOUND = 0.1


def _bound_reached(draws: Draws, name: str) -> bool:
    shape = draws.space.marginal(name, draws.values)
    position = np.log(draws.values[name]) if shape.log else draws.values[name]
    width = np.ptp(np.quantile(position, [0.025, 0.975]))
    bounded = [np.all(np.abs(end) < FAR - 1e-6) for end in shape.standard_bounds()]
    gaps = (position - shape.lower, shape.upper - position)
    return any(
        is_bounded and np.quantile(gap, 0.025) < NEAR_BOUND * width
        for is_bounded, gap in zip(bounded, gaps, strict=True)
    )


def _describe(z: np.ndarray, values: np.ndarray, at_bound: bool, cut: bool) -> dict[str, Any]:
    z = z.ravel()
    contraction = 1 - z.var()
    # A rejected proposal repeats a draw, and a spacing estimator of entropy cannot take ties.
    distinct = np.unique(z)
    entropy = scipy.stats.differential_entropy(distinct) if len(distinct) > 10 else np.nan
    gain = np.maximum(0.0, (np.log(2 * np.pi) / 2 + np.mean(z**2) / 2 - entropy) / np.log(2))
    label = contraction_label(contraction)
    if label == "prior-dominated" and gain >= MIN_INFORMATION_GAIN:
        label = "weak"  # It is as wide as its prior, but the data have moved it.
    if cut:
        label = "prior-dominated"
    elif at_bound and label != "prior-dominated":
        label = "at a bound"
    return {"label": label, "contraction": contraction, "information_gain_bits": gain, "cut": cut} | band(
        values, None
    )


def parameter_table(draws: Draws) -> dict[str, dict[str, Any]]:
    """For each model parameter: its label, contraction, information gain and interval."""
    space = draws.space
    table = {
        name: _describe(
            draws.unconstrained[..., i], draws.values[name], _bound_reached(draws, name), i < space.cut
        )
        for i, name in enumerate(space.names[: space.n_forward])
    }
    # A parameter that is sampled through another, as alpha is through tilt, has the prior that this implies.
    prior = space.prior_sample(unknown=own_priors(draws.run.summary))
    for name, cut in {STAND_INS[name]: table[name]["cut"] for name in table if name in STAND_INS}.items():
        values = draws.values[name]
        table[name] = _describe(implied_unconstrained(values, prior[name]), values, False, cut)
    for name in table:
        if np.isnan(prior[name]).any():
            table[name] |= {"label": UNKNOWN_PRIOR, "contraction": np.nan, "information_gain_bits": np.nan}
    return {name: table[name] for name in space.reported() if name in table}


def combinations(draws: Draws) -> list[dict[str, Any]]:
    """The posterior's principal axes, narrowest first, in coordinates where every prior is standard normal.

    The dynamics of a staged run are left out. They are the history's posterior, and have no such prior.
    """
    columns = slice(draws.space.cut if draws.run.spec.is_staged else 0, draws.space.n_forward)
    names = draws.space.names[columns]
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(draws.flat_unconstrained()[:, columns].T)))
    return [
        {
            "width": np.sqrt(max(variance, 0.0)),
            "kind": "stiff" if 1 - variance >= IDENTIFIED else "sloppy",
            "combination": combination(names, vector),
            "vector": dict(zip(names, vector, strict=True)),
        }
        for variance, vector in zip(variances, vectors.T, strict=True)
    ]


def in_words(table: dict[str, dict[str, Any]]) -> str:
    phrases = {
        "identified": "The data determine {}.",
        "weak": "They constrain {} only weakly.",
        "at a bound": "They press {} against a bound, which then sets one end of the interval.",
        "prior-dominated": "They say next to nothing about {}: that posterior is the prior.",
        UNKNOWN_PRIOR: "The run does not know the prior of {}, and so cannot tell what the data add to it.",
    }
    named = {
        label: [name for name, row in table.items() if row["label"] == label and not row["cut"]]
        for label in phrases
    }
    opening = [] if named["identified"] or named[UNKNOWN_PRIOR] else ["The data determine no parameter well."]
    sentences = opening + [phrases[label].format(listing(names)) for label, names in named.items() if names]
    if cut := [name for name, row in table.items() if row["cut"]]:
        sentences.append(f"In this cut posterior they do not update {listing(cut)}.")
    return " ".join(sentences)
