"""The likelihood of decades of daily closes under the three-factor model, in which the signal is kept."""
