"""The likelihood of a long history, with the memory and the signal integrated out by an assumed-density filter.

The filter keeps one normal law for the pair. Each day it weighs Gauss-Hermite nodes of the memory by the density
of that day's return, carries them forward, and takes the normal law with the same mean and covariance. The signal
needs no nodes of its own, because it is normal given the memory and barely moves the volatility within a day.

Days must be taken in order, so speed comes from filtering many parameter sets side by side, in single precision.
The filter forgets its rounding errors as it forgets the past, and the days' terms are added in double precision.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from marketron_bayes.dynamics.params import Value
from marketron_bayes.model.history.filter import History
from marketron_bayes.model.long_history.day import Coefficients, coefficients, one_day
from marketron_bayes.parallel import in_threads
from marketron_bayes.runtime import vectorized

SETS_AT_ONCE = 64  # XLA splits a wider loop among threads, which doubles its cost
DAYS_AT_ONCE = 512  # one compiled loop of this length serves histories of any length
LEAST_DENSITY = 1e-30  # keeps an impossible day costly but finite


class Accuracy(NamedTuple):
    """How many nodes the filter takes, and its floating-point type."""

    nodes: int
    dtype: str


FAST, REFERENCE = Accuracy(7, "float32"), Accuracy(61, "float64")


class Law(NamedTuple):
    """A normal law of the memory, measured from its resting level, and of the signal's pull b2 theta."""

    memory: Value
    pull: Value
    memory_variance: Value
    covariance: Value
    pull_variance: Value


class Filtered(NamedTuple):
    """The `law` after each close, the first included, and for each day the forecast chance of a lower return."""

    law: Law
    probability: np.ndarray


def stationary_law(values: Mapping[str, Value], x: float) -> Law:
    """The law before any return is seen, had the log price stayed at `x`."""
    mu, k = values["mu"], values["k"]
    pull_variance = (values["b2"] * values["sigma_z"]) ** 2 / (2 * k)
    covariance = pull_variance / (k + mu)
    fields = values["c_y"] / mu * x, 0.0, (0.5 + covariance) / mu, covariance, pull_variance
    return Law(*np.broadcast_arrays(*fields))


def _advance(
    c: Coefficients, law: Law, x: Array, change: Array, nodes: int, fat_tails: bool
) -> tuple[Law, Array, Array]:
    """The law after one more close, that close's density, and the forecast chance of a lower one."""
    points, weights = (a[:, None].astype(x.dtype) for a in np.polynomial.hermite_e.hermegauss(nodes))
    weights = weights / weights.sum()
    memory_sd = jnp.sqrt(law.memory_variance)
    pull_per_point = law.covariance / memory_sd
    day = one_day(
        c, law.memory + memory_sd * points, law.pull + pull_per_point * points, x, change, fat_tails
    )
    joint = weights * (jnp.exp(day.log_density) + LEAST_DENSITY)
    density = joint.sum(axis=0)

    def mean(term: Array) -> Array:
        return (joint * term).sum(axis=0) / density

    memory_step, pull_step = day.memory - law.memory, day.pull - law.pull
    memory_shift, pull_shift = mean(memory_step), mean(pull_step)
    shock_variance = mean(day.shock_variance) if fat_tails else 0.0
    pull_left = jnp.maximum(law.pull_variance - pull_per_point**2, 0.0)  # its variance given the memory
    memory_per_shock = c.memory_sd * c.rho
    after = Law(
        memory=law.memory + memory_shift,
        pull=law.pull + pull_shift,
        memory_variance=jnp.maximum(mean(memory_step**2) - memory_shift**2, 0.0)
        + (c.hidden_memory + pull_left * c.memory_per_pull**2 + shock_variance * memory_per_shock**2),
        covariance=(mean(memory_step * pull_step) - memory_shift * pull_shift)
        + (c.hidden_cross + pull_left * c.memory_per_pull * c.pull_decay)
        + shock_variance * memory_per_shock * c.pull_per_shock,
        pull_variance=(mean(pull_step**2) - pull_shift**2)
        + (c.hidden_pull + pull_left * c.pull_decay**2 + shock_variance * c.pull_per_shock**2),
    )
    return after, density, (weights * ndtr(day.shock)).sum(axis=0)


def _scan(
    c: Coefficients, law: Law, days: Array, nodes: int, fat_tails: bool, keep_laws: bool
) -> tuple[Law, Any]:
    def step(law: Law, day: Array) -> tuple[Law, Any]:
        after, density, probability = _advance(c, law, day[0], day[1], nodes, fat_tails)
        return after, jnp.stack([*after, probability]) if keep_laws else density

    return jax.lax.scan(step, law, days)


_compiled_scan = vectorized(_scan, static_argnums=(3, 4, 5))


def _filter(
    values: Mapping[str, Value], history: History, accuracy: Accuracy, keep_laws: bool
) -> tuple[Law, np.ndarray]:
    """For at most SETS_AT_ONCE parameter sets: the first law, and the scan's outputs as (day, ..., set)."""
    x = np.asarray(history.x) - np.mean(history.x)
    count, first = len(x) - 1, stationary_law(values, x[0])
    sets, width = len(first.memory), SETS_AT_ONCE if accuracy != REFERENCE else len(first.memory)

    def padded(field: np.ndarray) -> np.ndarray:
        return np.resize(field, width).astype(accuracy.dtype)

    c = jax.device_put(Coefficients(*map(padded, coefficients(values, history.dt, history.carry))))
    law = jax.device_put(Law(*map(padded, first)))
    days = np.pad(np.stack([x[:-1], np.diff(x)], axis=1), ((0, -count % DAYS_AT_ONCE), (0, 0)))
    outputs = []
    for block in days.astype(accuracy.dtype).reshape(-1, DAYS_AT_ONCE, 2):
        law, output = _compiled_scan(c, law, block, accuracy.nodes, "tail_degrees" in values, keep_laws)
        outputs.append(output)
    return first, np.concatenate(outputs)[:count, ..., :sets]


def _batches(values: Mapping[str, Value]) -> Iterator[dict[str, np.ndarray]]:
    columns = np.broadcast_arrays(*(np.ravel(value) for value in values.values()))
    for start in range(0, len(columns[0]), SETS_AT_ONCE):
        yield {
            name: column[start : start + SETS_AT_ONCE] for name, column in zip(values, columns, strict=True)
        }


def _by_batch(work: Callable[[dict[str, np.ndarray]], np.ndarray], values: Mapping[str, Value]) -> np.ndarray:
    """`work` on all the parameter sets, over the cores. Its last axis runs over the sets."""
    return np.concatenate(in_threads(work, _batches(values)), axis=-1)


def _log_densities(values: Mapping[str, Value], history: History, accuracy: Accuracy) -> np.ndarray:
    return np.log(np.fmax(_filter(values, history, accuracy, False)[1], LEAST_DENSITY))


def log_densities(values: Mapping[str, Value], history: History, accuracy: Accuracy = FAST) -> np.ndarray:
    """The log density of each return given the earlier ones, as (day, parameter set)."""
    return _by_batch(lambda batch: _log_densities(batch, history, accuracy), values)


def log_likelihood(values: Mapping[str, Value], history: History, accuracy: Accuracy = FAST) -> np.ndarray:
    """The log density of all the returns, for each parameter set.

    Args:
        values: The parameters by name, each a number or an array with one entry a set. Returns have Student's t
            distribution if `tail_degrees` is among them.
        history: The log prices.
        accuracy: `FAST`, or `REFERENCE` to check that.

    Example:
        >>> log_likelihood(Model().space.values(np.zeros((3, 10))), history).shape  # doctest: +SKIP
        (3,)
    """
    return _by_batch(lambda batch: _log_densities(batch, history, accuracy).sum(axis=0, dtype=float), values)


def filter_states(values: Mapping[str, Value], history: History, accuracy: Accuracy = FAST) -> Filtered:
    """The law of the state after each close, as (close, parameter set). The returns must be normal."""

    def work(batch: dict[str, np.ndarray]) -> np.ndarray:
        first, later = _filter(batch, history, accuracy, True)
        return np.concatenate([np.stack([*first, first.pull])[None], later])

    *law, probability = np.moveaxis(_by_batch(work, values), 1, 0)
    return Filtered(Law(*law), probability[1:])


def last_law(values: Mapping[str, Value], history: History, accuracy: Accuracy = FAST) -> Law:
    """The law of the state after the last close, for each parameter set. The returns must be normal."""
    return Law(
        *_by_batch(lambda batch: _filter(batch, history, accuracy, True)[1][-1, :-1].astype(float), values)
    )
