"""Option prices: Black's formula, and the indifference PDE solved accurately or fast."""
