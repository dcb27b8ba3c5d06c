"""The figures of calibrations, their analyses and studies."""
