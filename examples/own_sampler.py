"""Put your own prior and your own NumPyro inference on the model."""

import jax
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import marketron_bayes as mb

truth = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
surface = mb.simulate_surface(truth, maturities=(0.06, 0.2, 0.45))

known = {"alpha": 6.0, "beta": 20.0, "c": 0.03, "k": 2.0}
spec = {"parameters": known, "errors": {"model": "gaussian", "scale": 0.001}}
model = mb.numpyro_model(surface, spec, priors={"mu": dist.Gamma(4.0, 0.5)})

kernel = NUTS(
    model, dense_mass=True, max_tree_depth=4, init_strategy=init_to_value(values={"sigma0": 0.12, "mu": 7.0})
)
mcmc = MCMC(kernel, num_warmup=60, num_samples=40, progress_bar=False, jit_model_args=True)
mcmc.run(jax.random.key(0))
print(f"mu is about {mcmc.get_samples()['mu'].mean():.1f}")
