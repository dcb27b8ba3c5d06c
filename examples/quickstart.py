"""Simulate a small surface, calibrate to it, and ask what it determined."""

import marketron_bayes as mb

truth = mb.Params(sigma0=0.11, alpha=6.0, beta=20.0, mu=8.0, c=0.03, k=2.0)
surface = mb.simulate_surface(
    truth, maturities=(0.06, 0.2, 0.45), noise=0.002
)  # or mb.load_surface("chain.csv")

run = mb.calibrate(surface, seed=0, chains=2, draws=150, analyses=False)  # the defaults take more draws
for name, row in mb.identify(run)["parameters"].items():
    print(f"{name:7} {row['lower']:7.3g} to {row['upper']:<7.3g} {row['label']}")
print(mb.equilibrium(run)["conclusion"][0])
