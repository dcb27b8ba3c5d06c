"""The paper's amplitude condition: the forcing's autocovariance is the temperature times the memory kernel."""

from typing import Any

import numpy as np

from marketron_bayes.analysis.words import with_interval
from marketron_bayes.dynamics import langevin
from marketron_bayes.dynamics.params import Params, Value, among, unchecked
from marketron_bayes.runs.draws import band
from marketron_bayes.runtime import compiled
from marketron_bayes.sampling.evidence import DECISIVE_FACTOR

EQUAL_WITHIN = 2.0  # The two sides count as equal within this factor.
LAGS = np.linspace(0, 0.25, 26)


@compiled
def _sides(p: Params, lag: Value) -> tuple[Value, Value]:
    return langevin.whole_forcing(p, lag), langevin.temperature(p) * langevin.memory_kernel(p, lag)


def _ratios(values: dict[str, Value], lag: np.ndarray) -> np.ndarray:
    columns = np.broadcast_arrays(*among(values).values())
    p = unchecked({name: column[:, None] for name, column in zip(among(values), columns, strict=True)})
    forcing, kernel = map(np.asarray, _sides(p, lag))
    return forcing / np.where(kernel == 0, 1e-300, kernel)


def amplitude_condition(
    posterior: dict[str, Value], prior: dict[str, Value], effective_draws: float
) -> dict[str, Any]:
    """The ratio of the two sides by lag, and whether the data move the chance that it starts near 1.

    `posterior` and `prior` hold vectors of draws by name.
    """
    ratios, prior_ratios = _ratios(posterior, LAGS), _ratios(prior, LAGS[:1])
    posterior_near, prior_near = (
        float(np.mean((drawn[:, 0] > 1 / EQUAL_WITHIN) & (drawn[:, 0] < EQUAL_WITHIN)))
        for drawn in (ratios, prior_ratios)
    )
    # The draws give that probability only to within about this much.
    resolution = 3 / len(ratios) + 2 * (posterior_near / effective_draws) ** 0.5
    verdict = "undetermined"
    if posterior_near + resolution < prior_near / DECISIVE_FACTOR:
        verdict = "violated"
    elif posterior_near - resolution > max(
        0.5, DECISIVE_FACTOR * prior_near / (1 + (DECISIVE_FACTOR - 1) * prior_near)
    ):
        verdict = "holds"
    return {
        "verdict": verdict,
        "ratio": band(ratios[:, 0]),
        "absolute_ratio": band(np.abs(ratios[:, 0])),
        "probability_near_one": posterior_near,
        "prior_probability_near_one": prior_near,
        "lag": LAGS,
        "ratio_by_lag": band(ratios),
    }


def in_words(result: dict[str, Any]) -> str:
    finding = {
        "holds": "The amplitude condition holds.",
        "violated": "The amplitude condition is violated.",
        "undetermined": "On the amplitude condition the data add too little to the prior for a verdict.",
    }[result["verdict"]]
    size = f"{with_interval(result['ratio'], '.3g')} times what equilibrium asks for"
    if result["ratio"]["lower"] < 0 < result["ratio"]["upper"]:
        least = float(f"{result['absolute_ratio']['lower']:.2g}")
        size = f"of unknown sign, and with 95% probability at least {least:g} times as large as equilibrium asks for"
    return (
        f"{finding} At short lags the forcing's autocovariance is {size}. It is within a factor {EQUAL_WITHIN:g} of "
        f"that with probability {result['probability_near_one']:.3f}, against "
        f"{result['prior_probability_near_one']:.3f} under the prior."
    )
