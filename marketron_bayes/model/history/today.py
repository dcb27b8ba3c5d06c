"""The memory after the last close, drawn jointly with the parameters."""

import jax
import numpy as np

from marketron_bayes.dynamics.params import Value
from marketron_bayes.model.history.filter import History, MemoryGrid, filter_to_last_close
from marketron_bayes.model.space import as_params
from marketron_bayes.runtime import compiled

RECENT_RETURNS = 250  # the filter has forgotten any before these
_filter_to_last_close = compiled(filter_to_last_close, static_argnums=2)


def last_memory(
    values: dict[str, Value], history: History, grid: MemoryGrid, rng: np.random.Generator
) -> np.ndarray:
    """For each draw in `values`, one draw of the memory from its law given that draw and the returns."""
    recent, shape = history._replace(x=history.x[-RECENT_RETURNS - 1 :]), np.shape(values["mu"])
    columns = {name: np.broadcast_to(value, shape) for name, value in values.items()}
    memory = np.empty(shape)
    for index in np.ndindex(shape):
        p = as_params({name: column[index] for name, column in columns.items()})
        law = jax.device_get(_filter_to_last_close(p, recent, grid))
        memory[index] = rng.normal(rng.choice(law.means, p=law.weights / law.weights.sum()), law.sd)
    return memory
