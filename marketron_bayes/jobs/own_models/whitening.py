"""Coordinates in which a NumPyro model's posterior is nearly a standard normal, learned from draws that are near it.

NumPyro samples each site through a bijection from the real line to its support, and lets that support depend on earlier
sites. So each site gets a bijection of its own, which is shifted and scaled by the mean and the deviation that the
draws show given the earlier sites. The sites and their density stay as they are.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints, transforms
from numpyro.primitives import Messenger

from marketron_bayes.arrays import backend
from marketron_bayes.dynamics.params import Value
from marketron_bayes.errors import InputError
from marketron_bayes.parallel import one_blas_thread

LEAST_DRAWS = 30
REACH = 6.0  # standard deviations beyond which the nonlinear terms level off
PENALTIES = 30.0 ** np.arange(-2, 4)  # of the ridge regressions, among which cross-validation chooses
# The curvature that remains is far greater in the posterior's tails than in its bulk. The step that NUTS tunes for
# its default acceptance rate then diverges there, and a model cannot ask for a shorter one. So the model gets two more
# variables, which are independent of all others and so highly correlated that NUTS keeps its step below about twice
# this width, in units of the posterior's.
STEP_SITE, STEP_WIDTH = "step_limiter", 1 / 12


def _levelled(x: Value) -> Value:
    xp, _ = backend(x)
    return x / xp.sqrt(xp.sqrt(1 + (x / REACH) ** 4))


def _ridge(terms: np.ndarray, values: np.ndarray, free: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients that predict a left-out row best, and their errors there. The first `free` are not shrunk."""
    fits = []
    for penalty in PENALTIES:
        shrinkage = np.diag(np.where(np.arange(terms.shape[1]) < free, 1e-6, penalty))
        solver = np.linalg.solve(terms.T @ terms + shrinkage, terms.T)
        leverage = np.minimum((terms * solver.T).sum(axis=1, keepdims=True), 0.99)
        fits.append((solver @ values, (values - terms @ (solver @ values)) / (1 - leverage)))
    return min(fits, key=lambda fit: np.sum(fit[1] ** 2))


class Conditional(NamedTuple):
    """The mean and the deviation of one site's unconstrained value, as polynomials in the regressors.

    Each field's last axis runs over the site's elements. The coefficients of later sites' regressors are zero.
    """

    intercept: Value
    linear: Value
    quadratic: Value  # (regressor, regressor, element)
    cubic: Value
    log_sd: Value
    log_sd_linear: Value

    @classmethod
    def fit(cls, regressors: np.ndarray, known: int, values: np.ndarray) -> "Conditional":
        """The regression of `values` (draw, element) on the first `known` of the regressors (draw, regressor)."""
        x, ones, size = regressors[:, :known], np.ones(len(values)), regressors.shape[1]
        soft, (i, j) = _levelled(x), np.triu_indices(known)
        mean, missed = _ridge(np.column_stack([ones, x, soft**3, soft[:, i] * soft[:, j]]), values, 1 + known)
        terms = np.column_stack([ones, soft])
        log_sd = _ridge(terms, np.log(np.abs(missed) + 0.3 * missed.std(axis=0) + 1e-300), 1)[0]
        log_sd[0] += np.log((missed / np.exp(terms @ log_sd)).std(axis=0) + 1e-300)
        linear, cubic, log_sd_linear = np.zeros((3, size, values.shape[1]))
        quadratic = np.zeros((size, size, values.shape[1]))
        linear[:known], cubic[:known], quadratic[i, j] = np.split(mean[1:], [known, 2 * known])
        log_sd_linear[:known] = log_sd[1:]
        return cls(mean[0], linear, quadratic, cubic, log_sd[0], log_sd_linear)


@jax.jit
def _mean_and_sd(fit: Conditional, regressors: Value) -> tuple[Value, Value]:
    soft = _levelled(regressors)
    mean = fit.intercept + regressors @ fit.linear + soft @ (soft @ fit.quadratic) + soft**3 @ fit.cubic
    return mean, jnp.exp(fit.log_sd + soft @ fit.log_sd_linear)


class Regressor(NamedTuple):
    """How a site's value enters later sites' regressions: standardized, and in the log if that is less skewed."""

    logged: Value
    centre: Value
    spread: Value
    place: Value  # (element, regressor)

    @classmethod
    def fit(cls, values: np.ndarray, place: np.ndarray) -> "Regressor":
        logs = np.log(np.where(values.min(axis=0) > 0, values, np.nan))
        skews = [
            np.abs(((each - each.mean(axis=0)) ** 3).mean(axis=0)) / each.std(axis=0) ** 3
            for each in (logs, values)
        ]
        chosen = np.where(logged := skews[0] < skews[1], logs, values)
        return cls(logged, chosen.mean(axis=0), chosen.std(axis=0), place)

    def added(self, regressors: Value, value: Value) -> Value:
        xp, _ = backend(value, regressors)
        value = xp.reshape(value, (*regressors.shape[:-1], -1))
        value = xp.where(self.logged, xp.log(xp.maximum(value, 1e-30)), value)
        return regressors + (value - self.centre) / self.spread @ self.place


_added = jax.jit(Regressor.added)


class Site(NamedTuple):
    conditional: Conditional
    regressor: Regressor
    shape: tuple[int, ...]  # of the unconstrained value


class ShiftedSupport(constraints.Constraint):
    """The set `base`, whose unconstrained coordinates are measured from `mean` in units of `sd`."""

    def __init__(self, base: constraints.Constraint, mean: Value, sd: Value) -> None:
        self.base, self.mean, self.sd = base, mean, sd

    event_dim = property(lambda self: self.base.event_dim)  # type: ignore[assignment]

    def __call__(self, value: Value) -> Value:
        return self.base(value)

    def feasible_like(self, prototype: Value) -> Value:
        return transforms.biject_to(self)(jnp.zeros_like(self.mean))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.base, self.mean, self.sd), (("base", "mean", "sd"), {})


@transforms.biject_to.register(ShiftedSupport)
def _bijection(support: ShiftedSupport) -> transforms.Transform:
    shift = transforms.AffineTransform(support.mean, support.sd)
    return transforms.ComposeTransform([shift, transforms.biject_to(support.base)])


class WithSupport(dist.Distribution):
    """The distribution `base`, with another object for the same support."""

    pytree_data_fields = ("base", "_support")

    def __init__(self, base: dist.Distribution, support: constraints.Constraint) -> None:
        self.base, self._support = base, support
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    support = property(lambda self: self._support)  # type: ignore[assignment]

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Value:
        return self.base.sample(key, sample_shape)

    def log_prob(self, value: Value, intermediates: Any = None) -> Value:
        return self.base.log_prob(value)


class Whitening(Messenger):
    """The handler for one execution of a model. A site that it does not sample counts as being at the draws' centre."""

    def __init__(self, sites: Mapping[str, Site], n_regressors: int) -> None:
        self.sites, self.regressors = sites, np.zeros(n_regressors)
        # Before a site's value is known, outer handlers may rename it and sample others. So it goes by its message.
        self.waiting: dict[int, Regressor] = {}
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and (site := self.sites.get(msg["name"])):
            mean, sd = (each.reshape(site.shape) for each in _mean_and_sd(site.conditional, self.regressors))
            msg["fn"] = WithSupport(msg["fn"], ShiftedSupport(msg["fn"].support, mean, sd))
            self.waiting[id(msg)] = site.regressor

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        regressor = self.waiting.pop(id(msg), None)
        if regressor and jnp.size(msg["value"]) == len(regressor.place):
            self.regressors = _added(regressor, self.regressors, msg["value"])


def _unconstrained(model: Callable[[], Any], draws: Mapping[str, Value]) -> dict[str, np.ndarray]:
    """The draws of the model's continuous latent sites, in their order and in NumPyro's own coordinates."""
    order: list[str] = []

    def of_one(draw: dict[str, Value]) -> dict[str, Value]:
        def drawn(site: dict[str, Any]) -> Value:
            if site["name"] not in draw or not _is_latent(site):
                return None
            if draw[site["name"]].shape != site["fn"].shape():
                raise InputError(
                    f"One draw of {site['name']} has the shape {draw[site['name']].shape}, but its site has "
                    f"{site['fn'].shape()}. Give the draws along the first axis, with the chains end to end."
                )
            return draw[site["name"]]

        sites = handlers.trace(handlers.seed(handlers.substitute(model, substitute_fn=drawn), 0)).get_trace()
        order[:] = [name for name, site in sites.items() if name in draw and _is_latent(site)]
        supports = {name: sites[name]["fn"].support for name in order}
        return {
            name: jnp.where(
                jnp.all(support(draw[name])), transforms.biject_to(support).inv(draw[name]), jnp.nan
            )
            for name, support in supports.items()
        }

    found = jax.jit(jax.vmap(of_one))({name: np.asarray(values, float) for name, values in draws.items()})
    return {name: np.asarray(found[name]) for name in order}


def _is_latent(site: Mapping[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and not site["fn"].support.is_discrete


@one_blas_thread
def whitened(
    model: Callable[..., Any], draws: Mapping[str, Value], *args: Any, **kwargs: Any
) -> Callable[..., Any]:
    """The same NumPyro model, in coordinates that make its posterior easy for NUTS with default options.

    Chains then start among the `draws`, and curved ridges are straightened. The sites and their density do not change,
    so draws that are far from the posterior cost time and bias nothing. One site is added, `step_limiter`, which is
    independent of the rest and keeps NUTS's steps short enough for the posterior's tails.

    Args:
        model: A NumPyro model.
        draws: By site, draws from about its posterior along the first axis: those of a run, or of a pilot's
            `get_samples()`. Several hundred are best. A site without draws keeps its usual coordinates.
        *args: The model's arguments, with which it is traced once.
        **kwargs: Likewise.

    Returns:
        A model with the same arguments.

    Example:
        >>> import numpy as np, numpyro, numpyro.distributions as dist
        >>> import marketron_bayes as mb
        >>> def model():
        ...     x = numpyro.sample("x", dist.Normal())
        ...     numpyro.sample("y", dist.Normal(x**2, 0.01))
        >>> x, noise = np.random.default_rng(0).standard_normal((2, 500))
        >>> kernel = numpyro.infer.NUTS(mb.whitened(model, {"x": x, "y": x**2 + 0.01 * noise}))
    """
    draws = {name: values for name, values in draws.items() if name != STEP_SITE}
    if len(counts := {np.shape(values)[:1] for values in draws.values()}) != 1 or counts == {()}:
        raise InputError("whitened needs the same number of draws of each site, along the first axis.")
    unconstrained = _unconstrained(lambda: model(*args, **kwargs), draws)
    if not unconstrained:
        raise InputError(
            f"The model samples none of {', '.join(draws)}. Name the draws as its sites are named."
        )
    columns = {name: values.reshape(len(values), -1) for name, values in unconstrained.items()}
    inside = {name: np.isfinite(values).all(axis=1) for name, values in columns.items()}
    rows = np.all(list(inside.values()), axis=0)
    if rows.sum() < LEAST_DRAWS:
        worst = min(inside, key=lambda name: inside[name].sum())
        raise InputError(
            f"There are {len(rows)} draws, but at least {LEAST_DRAWS} are needed. Draw more."
            if rows.all()
            else f"The prior of {worst} excludes all but {inside[worst].sum()} of the {len(rows)} draws that show "
            "where the posterior is. Widen it, or calibrate a spec with such a prior and start from that run."
        )
    varying = {
        name: np.asarray(draws[name], float).reshape(len(rows), -1)[rows]
        for name, values in columns.items()
        if np.ptp(values[rows], axis=0).min() > 0
    }
    size = sum(values.shape[1] for values in varying.values())
    sites, regressors, known = {}, np.zeros((rows.sum(), size)), 0
    for name, values in varying.items():
        conditional = Conditional.fit(regressors, known, columns[name][rows])
        regressor = Regressor.fit(values, np.eye(values.shape[1], size, known))
        regressors, known = regressor.added(regressors, values), known + values.shape[1]
        sites[name] = Site(conditional, regressor, unconstrained[name].shape[1:])
    limiter = np.linalg.cholesky([[1, 1 - STEP_WIDTH**2], [1 - STEP_WIDTH**2, 1]])

    def in_white_coordinates(*args: Any, **kwargs: Any) -> Any:
        if numpyro.get_mask() is False:  # Predictive needs no coordinates
            return model(*args, **kwargs)
        numpyro.sample(
            STEP_SITE, dist.MultivariateNormal(np.zeros(2), scale_tril=limiter, validate_args=False)
        )
        with Whitening(sites, size):
            return model(*args, **kwargs)

    return in_white_coordinates
