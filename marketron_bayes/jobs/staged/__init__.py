"""The staged calibration: the history that gives its dynamics, and the steps that lead to its posterior."""
