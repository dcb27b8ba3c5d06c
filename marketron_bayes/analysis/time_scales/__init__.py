"""What decades of closes say of the two rates at which volatility relaxes, and so of k = mu."""
