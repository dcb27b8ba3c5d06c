"""Convergence diagnostics, by ArviZ, and the thresholds that a run must meet."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import softmax
from scipy.stats import rankdata

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.005
MAX_DISTANCE = 0.1  # the total variation between the sampled posterior and that of the audited grid
MAX_DRIFT, MAX_UNMOVED = 3.5, 0.02  # of inner chains: in standard errors, and as a share
MORE_DRAWS = "Raise --draws: with --resume, that extends the run."


def r_hat(draws: np.ndarray) -> float:
    """Rank-normalized split R-hat of an array (chain, draw); infinite if the chains never moved."""
    if np.ptp(draws, axis=1).max() == 0:
        return float("inf")
    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    return float(array_stats.rhat(draws))


def ess_bulk(draws: np.ndarray) -> float:
    return float(array_stats.ess(draws, method="bulk"))


def ess_tail(draws: np.ndarray) -> float:
    """The lesser of the effective sample sizes at the 5% and the 95% point."""
    return float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95)))


def unsettled(halfway: np.ndarray, end: np.ndarray) -> float:
    """How far inner chains are from having settled, as a multiple of what passes.

    Settled chains have one distribution halfway and at the end, which signed ranks test for the first and
    second powers of their points (..., coordinate). A chain that an emulator cannot lead to the mass creeps too
    slowly for that test, but gives itself away by refusing every move of its second half.
    """
    centre = end.mean(axis=(0, 1))
    whitener = np.linalg.pinv(np.linalg.qr((end - centre).reshape(-1, len(centre)), mode="r"))
    before, after = (((points - centre) @ whitener).reshape(-1, len(centre)) for points in (halfway, end))
    i, j = np.triu_indices(len(centre))
    changes = np.hstack([after - before, after[:, i] * after[:, j] - before[:, i] * before[:, j]])
    changes = changes[:, changes.std(axis=0) > 1e-6 * changes.std(axis=0).max()]
    changes = np.sign(changes) * rankdata(np.abs(changes), axis=0)
    drift = np.max(np.abs(changes.mean(axis=0)) / changes.std(axis=0), initial=0.0) * len(changes) ** 0.5
    unmoved = np.all(halfway == end, axis=-1).mean()
    return float(max(drift / MAX_DRIFT, unmoved / (MAX_UNMOVED + 2 * (MAX_UNMOVED / len(changes)) ** 0.5)))


def total_variation(log_weights: np.ndarray) -> float:
    """The most by which any probability differs between two distributions.

    `log_weights` are the log ratios of their densities, up to a constant, at draws from the second.
    """
    weights = softmax(np.nan_to_num(log_weights, nan=-np.inf).clip(-1e3, 1e3))
    return float(np.abs(weights - 1 / len(weights)).sum() / 2)


def distinct_draws(draws: Mapping[str, np.ndarray]) -> float:
    """Kish's effective number of points, when a chain that stays put gives one point several times the weight.

    Chains stay where an emulator underrates the density. The marginals can look well mixed while the weight of such a
    region rests on a few long stays, and this number then is small.
    """
    # A chain that is carried on from a checkpoint stands where it stood only to within rounding.
    points = np.stack(list(draws.values()), axis=-1).astype(np.float32)
    stays = np.unique(points.reshape(-1, len(draws)), axis=0, return_counts=True)[1]
    return float(stays.sum() ** 2 / np.sum(stays**2))


def mixing(draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """`max_r_hat`, `min_ess_bulk`, `min_ess_tail`, and `failures`: a sentence for each missed threshold.

    The draws must be of one mode: mixing modes flatters R-hat.
    """
    r_hats, bulk, tail = (
        {name: of(values) for name, values in draws.items()} for of in (r_hat, ess_bulk, ess_tail)
    )
    worst, scarcest = max(r_hats, key=r_hats.__getitem__), min(bulk, key=bulk.__getitem__)
    thinnest, failures = min(tail, key=tail.__getitem__), []
    if not r_hats[worst] <= MAX_R_HAT:
        failures.append(f"The chains disagree on {worst}: R-hat is {r_hats[worst]:.3f}, above {MAX_R_HAT}.")
    if not bulk[scarcest] >= MIN_ESS:
        failures.append(f"{scarcest} has {bulk[scarcest]:.0f} effective draws, fewer than {MIN_ESS}.")
    elif not tail[thinnest] >= MIN_ESS:
        failures.append(
            f"The ends of the 90% interval of {thinnest} rest on {tail[thinnest]:.0f} effective draws, fewer than "
            f"{MIN_ESS}."
        )
    elif (points := distinct_draws(draws)) < MIN_ESS:
        failures.append(
            f"Chains stayed put so long that they count as {points:.0f} points, fewer than {MIN_ESS}."
        )
    return {
        "max_r_hat": r_hats[worst],
        "min_ess_bulk": bulk[scarcest],
        "min_ess_tail": tail[thinnest],
        "failures": [f"{failure} {MORE_DRAWS}" for failure in failures],
    }


def convergence(draws: Mapping[str, np.ndarray], statistics: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """What `mixing` gives, and the number of `divergences`.

    The threshold on divergences counts refused proposals too, since they also show a region that chains cannot enter.
    """
    found = mixing(draws)
    if (share := np.mean(statistics["divergent_share"])) >= MAX_DIVERGENT_SHARE:
        found["failures"].append(
            f"{share:.1%} of the draws diverged, so part of the posterior may be missed. "
            "Raise --target-accept, or narrow the priors."
        )
    return found | {"divergences": int(np.sum(statistics["diverging"]))}


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalized Pareto-smoothed importance weights and their k-hat; above 0.7 they are unreliable."""
    log_weights = np.nan_to_num(np.ravel(log_weights), nan=-1e300, neginf=-1e300, posinf=1e300)
    log_weights = np.maximum(log_weights - log_weights.max(), -700.0)
    raw = np.exp(log_weights) / np.exp(log_weights).sum()
    with (
        np.errstate(all="ignore"),
        contextlib.suppress(ValueError),
    ):  # ArviZ raises it for a tail of equal values
        smoothed, k_hat = array_stats.psislw(-log_weights)  # it expects a log likelihood, and negates it
        if np.isfinite(k_hat) and np.all(smoothed < np.inf) and np.ptp(log_weights) > 1e-9:
            return softmax(smoothed), float(k_hat)
    # The tail has no Pareto fit: its draws are tied, or all but a few vanish. Then their number decides.
    return raw, 0.0 if 1 / np.sum(raw**2) > raw.size / 2 else np.inf
