"""The spec's priors and the likelihood of the quotes, as NumPyro distributions."""

from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from marketron_bayes.dynamics.params import Value
from marketron_bayes.errors import InputError
from marketron_bayes.market.surface import Surface
from marketron_bayes.model.error_model import ErrorModel, log_density
from marketron_bayes.model.priors import Shape, TabulatedShape
from marketron_bayes.model.spec import Spec, load_spec


class SpecPrior(dist.Distribution):
    """One prior of a spec, with its bounds."""

    pytree_data_fields = ("prior", "_support")

    def __init__(self, prior: Shape | TabulatedShape) -> None:
        lower, upper = prior.support()
        has_lower, has_upper = (isinstance(end, jax.Array) or np.isfinite(end) for end in (lower, upper))
        if has_lower:
            self._support = (
                constraints.interval(lower, upper) if has_upper else constraints.greater_than(lower)
            )
        else:
            self._support = constraints.less_than(upper) if has_upper else constraints.real
        self.prior = prior
        super().__init__(jnp.shape(upper), validate_args=False)

    support = property(lambda self: self._support)  # type: ignore[assignment]

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Value:
        return self.prior.value(jax.random.normal(key, sample_shape + self.batch_shape))

    def log_prob(self, value: Value, intermediates: Any = None) -> Value:
        return self.prior.log_density(jnp.asarray(value))


class QuotesByComponent(dist.Distribution):
    """The distribution of the quotes, whose `log_prob` is not yet summed over the errors' independent components."""

    support = constraints.real
    pytree_data_fields = ("centre", "variance_by_component", "basis")
    pytree_aux_fields = ("df",)
    _event_dim: ClassVar[int] = 0

    def __init__(self, errors: ErrorModel, vols: Value, error_scale: Value, error_roughness: Value) -> None:
        likelihood = errors.of_quotes
        scales = {"error_scale": jnp.asarray(error_scale), "error_roughness": jnp.asarray(error_roughness)}
        self.centre, self.variance_by_component = vols @ likelihood.design.T, likelihood.variance(scales)
        self.basis, self.df = errors.basis, likelihood.df
        shape = jnp.broadcast_shapes(self.centre.shape, self.variance_by_component.shape)
        split = len(shape) - self._event_dim
        super().__init__(shape[:split], shape[split:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Value:
        shape = self.shape(sample_shape)
        shocks = jax.random.normal(key, shape) if self.df is None else jax.random.t(key, self.df, shape)
        return (self.centre + shocks * jnp.sqrt(self.variance_by_component)) @ self.basis.T

    def log_prob(self, value: Value, intermediates: Any = None) -> Value:
        return log_density(value @ self.basis - self.centre, self.variance_by_component, self.df)

    @property
    def mean(self) -> Value:
        return jnp.broadcast_to(self.centre @ self.basis.T, self.shape())

    @property
    def covariance_matrix(self) -> Value:
        variance = self.variance_by_component * (1.0 if self.df is None else self.df / (self.df - 2))
        return self.basis * variance[..., None, :] @ self.basis.T


class QuoteLikelihood(QuotesByComponent):
    """The distribution of a surface's mid vols around the model's, for NumPyro. It is the likelihood of `calibrate`.

    One event is a whole surface. It has `sample`, `log_prob`, `mean` and `covariance_matrix`.

    Args:
        surface: Gives the strikes, maturities and spreads.
        vols: The model's vols, of shape (..., quote).
        error_scale: The size of the model's error, in vol.
        error_roughness: The size of the part that is not smooth. Independent error models have none.
        spec: Its `errors` table chooses the error model. The default is `correlated`.

    Example:
        >>> import marketron_bayes as mb
        >>> surface = mb.flat_surface()
        >>> quotes = surface.column("iv")
        >>> near, far = (mb.QuoteLikelihood(surface, quotes + miss, 0.01, 0.002) for miss in (0.0, 0.03))
        >>> bool(near.log_prob(quotes) > far.log_prob(quotes)), near.event_shape
        (True, (20,))
    """

    support = constraints.real_vector
    _event_dim = 1

    def __init__(
        self,
        surface: Surface,
        vols: Value,
        error_scale: Value,
        error_roughness: Value = 0.0,
        *,
        spec: Spec | str | Path | dict | None = None,
    ) -> None:
        vols = jnp.asarray(vols)
        if vols.shape[-1:] != (len(surface),):
            raise InputError(
                f"The surface has {len(surface)} quotes, but vols has the shape {vols.shape}. Price this surface."
            )
        super().__init__(ErrorModel(surface, load_spec(spec).errors), vols, error_scale, error_roughness)

    def log_prob(self, value: Value, intermediates: Any = None) -> Value:
        return super().log_prob(value).sum(axis=-1)
