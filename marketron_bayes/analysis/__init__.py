"""What a `Run` says: identifiability, the wedge, the equilibrium test, checks and predictions."""
