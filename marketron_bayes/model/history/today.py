"""The memory after the last close, drawn jointly with the parameters."""

import jax
import numpy as np

from marketron_bayes.dynamics.params import Value
from marketron_bayes.model.history.filter import History, MemoryGrid, ending
from marketron_bayes.model.space import as_params
from marketron_bayes.runtime import compiled

RECENT = 250  # returns; the filter has forgotten what came before them
_ending = compiled(ending, static_argnums=2)


def last_memory(
    values: dict[str, Value], history: History, grid: MemoryGrid, rng: np.random.Generator
) -> np.ndarray:
    """For each draw in `values`, one draw of the memory from its law given that draw and the returns."""
    recent, shape = history._replace(x=history.x[-RECENT - 1 :]), np.shape(values["mu"])
    columns = {name: np.broadcast_to(value, shape) for name, value in values.items()}
    memory = np.empty(shape)
    for index in np.ndindex(shape):
        p = as_params({name: column[index] for name, column in columns.items()})
        law = jax.device_get(_ending(p, recent, grid))
        memory[index] = rng.normal(rng.choice(law.means, p=law.weights / law.weights.sum()), law.sd)
    return memory
