"""A researcher's own NumPyro model: fast prices for it, and the way from its draws back to a run."""
