"""How far can a fit be trusted? Predictive checks, sensitivity to the prior, and comparisons of models."""
