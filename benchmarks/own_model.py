"""How quickly does plain NumPyro on a run's emulator give that run's posterior back?

    python benchmarks/own_model.py RUN...

It runs one chain of NUTS with default options. The time includes fitting the emulator, and compiling.
The last column is the largest shift of a median from the run's own, as a share of the run's 90% interval.
"""

import argparse
import time
from typing import Any

import jax
from numpyro.infer import MCMC, NUTS
from tables import print_table

import marketron_bayes as mb


def measured(run: mb.Run) -> dict[str, Any]:
    began = time.process_time()
    mcmc = MCMC(
        NUTS(mb.numpyro_model(run.surface, emulate=run)), num_warmup=500, num_samples=2000, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    jax.block_until_ready(mcmc.get_samples())
    seconds = time.process_time() - began
    own = mb.from_numpyro(mcmc, run.surface, run.spec)
    new, old = own.to_frame(), run.to_frame()
    return {
        "chain": run.surface.quoted_at[:10],
        "CPU seconds": seconds,
        "CPU seconds to check": time.process_time() - began - seconds,
        **{
            key: own.summary[key]
            for key in ("min_ess_bulk", "min_ess_tail", "divergences", "pde_distance", "converged")
        },
        "largest shift": ((new["median"] - old["median"]).abs() / (old["upper"] - old["lower"])).max(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", nargs="+", type=mb.load_run)
    print_table(map(measured, parser.parse_args().runs))
