"""The model: parameters, coefficients and paths. Pricers, simulator and wedge all call this."""
