"""Whole jobs: one calibration with its analyses and report, or many over a cluster."""
