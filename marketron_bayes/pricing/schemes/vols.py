"""Implied vols by one of the paper's schemes, each checked against a coarser grid and a wider box."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from marketron_bayes.arrays import Either, Scalar, Strikes
from marketron_bayes.dynamics.params import Params
from marketron_bayes.errors import InputError
from marketron_bayes.pricing.schemes.expiry import SCHEMES, Expiry
from marketron_bayes.pricing.schemes.grid import PAPER, Box, SchemeGrid

# The most that a vol may change on a grid half as fine. At second order, that change is three times the error.
GRID_TOLERANCE_BP = 75
BOX_TOLERANCE_BP = 10
FEWEST = (16, 16, 4)  # nodes in x and in y, and steps, of which half and a quarter still make a grid


def scheme_vols(
    p: Params, options: tuple[Float[Either, "..."], ...], size: Scalar, scheme: Any, box: Any, grid: Any
) -> Float[Array, "..."]:
    """`implied_vols` with a `scheme`. `options` holds T, r, q and the log-moneyness, which broadcast."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(
            f"scheme must be one of {', '.join(map(repr, SCHEMES))}, but is {scheme!r}. "
            "For the default pricer, leave out scheme, box and grid."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((p, options, size, box, grid))):
        raise InputError(
            "A scheme checks its own result, so it cannot run under jit, grad or vmap. Leave scheme out."
        )
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(p)):
        raise InputError("A scheme takes one number for each parameter. Call once for each parameter set.")
    if p.has_signal:
        raise InputError("The paper's schemes solve the reduced model alone. Unset b2, or leave scheme out.")
    box, counts = _box(box), _counts(grid)
    *terms, k = np.broadcast_arrays(*options)
    expiries, expiry_index = np.unique(np.stack(terms, axis=-1).reshape(-1, 3), axis=0, return_inverse=True)
    vols = np.empty(k.size)
    for index, (T, r, q) in enumerate(expiries.tolist()):
        expiry, rows = Expiry(SCHEMES[scheme], p, T, r, q), expiry_index.ravel() == index
        vols[rows], doubts = _checked(expiry, expiry.grid(box, counts), k.ravel()[rows], float(size))
        for doubt in doubts:
            warnings.warn(f"With scheme={scheme!r} at T = {T:.4g}, {doubt}", stacklevel=3)
    return jnp.asarray(vols.reshape(k.shape))


def _checked(expiry: Expiry, grid: SchemeGrid, k: Strikes, size: float) -> tuple[Strikes, list[str]]:
    """The vols, NaN where the grid does not resolve them, and what to warn of."""
    if expiry.stable(grid).steps > grid.steps:
        cause = f"{grid.steps} steps are too few to be safe on box={_shown(grid.box)}, so the vols are NaN."
        return np.full(len(k), np.nan), [f"{cause} {_remedy(expiry, grid)}"]
    wider = expiry.stable(grid.refined(0.5).widened())
    # With the same steps, only the box sets these two grids apart.
    coarser = dataclasses.replace(grid.refined(0.5), steps=wider.steps)
    vols, coarse = expiry.vols(grid, k, size), expiry.vols(coarser, k, size)
    resolved, doubts = 1e4 * np.abs(vols - coarse) <= GRID_TOLERANCE_BP, []
    if not resolved.all():
        causes = " ".join(_causes(expiry, grid, k[~resolved]))
        doubts.append(f"{(~resolved).sum()} of {len(k)} vols are NaN. {causes}")
    if resolved.any():
        moves = 1e4 * np.abs(expiry.vols(wider, k, size) - coarse)[resolved]
        if not moves.max() <= BOX_TOLERANCE_BP:
            effect = (
                "gives no price" if np.isnan(moves).any() else f"moves them by up to {moves.max():.0f} bp"
            )
            doubts.append(
                f"the vols depend on box={_shown(grid.box)}: one half as wide again {effect}. "
                "They are not the model's own. Pass a wider box, or leave scheme out."
            )
    return np.where(resolved, vols, np.nan), doubts


def _causes(expiry: Expiry, grid: SchemeGrid, k: Strikes) -> Iterator[str]:
    """Why these strikes have no vol, with the remedy."""
    x, nodes = k + (expiry.r - expiry.q) * expiry.T, grid.refined(0.5).inner(0)
    outside = (x <= nodes[0]) | (x >= nodes[-1])
    if outside.any():
        yield f"A strike lies at or beyond the edge of box={_shown(grid.box)}: pass a box that is wider in x."
    if not outside.all():
        yield (
            f"The grid does not resolve them, since one half as fine is not within {GRID_TOLERANCE_BP} bp. "
            + _remedy(expiry, grid.refined(2.0))
        )


def _remedy(expiry: Expiry, grid: SchemeGrid) -> str:
    return f"Try grid={(*grid.nodes, expiry.stable(grid, 30).steps)}, or leave scheme out."


def _shown(box: Box) -> str:
    return "(({:.3g}, {:.3g}), ({:.3g}, {:.3g}))".format(*box[0], *box[1])


def _floats(value: Any) -> Float[np.ndarray, "..."]:
    """NaN for anything that is no array of finite numbers."""
    try:
        return np.asarray_chkfinite(value, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _box(box: Any) -> Box | None:
    if box is None:
        return None
    limits = _floats(box)
    if limits.shape != (2, 2) or not np.all(limits * [-1, 1] > 0):
        raise InputError(
            f"box must be ((x_low, x_high), (y_low, y_high)), but is {box!r}. The limits are measured from "
            f"today's state, so each low is negative and each high positive. The paper's is {_shown(PAPER.box)}."
        )
    x, y = limits.tolist()
    return tuple(x), tuple(y)


def _counts(grid: Any) -> tuple[int, int, int] | None:
    if grid is None:
        return None
    counts = _floats(grid)
    if counts.shape != (3,) or np.any(counts % 1) or np.any(counts < FEWEST):
        raise InputError(
            f"grid must be three whole numbers, (nodes in x, nodes in y, steps), of at least {FEWEST}, "
            f"but is {grid!r}. The paper's is {(*PAPER.nodes, PAPER.steps)}."
        )
    nx, ny, steps = map(int, counts)
    return nx, ny, steps
