"""Is the market in equilibrium? The test of the fluctuation-dissipation condition k = mu."""
