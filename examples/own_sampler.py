"""Put your own prior on a finished run's model, sample it with plain NumPyro, and analyse the draws.

Usage: python examples/own_sampler.py RUN
"""

import sys

import jax
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import marketron_bayes as mb

run = mb.load_run(sys.argv[1])
model = mb.numpyro_model(run.surface, priors={"mu": dist.Weibull(20.0, 2.0)}, emulate=run)
mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=2000)
mcmc.run(jax.random.key(0))

own = mb.from_numpyro(mcmc, run.surface, run.spec)
print(*own.summary["warnings"], mb.identify(own)["conclusion"][0], sep="\n")
print(f"mu is about {own.params().mu.mean():.1f}")
