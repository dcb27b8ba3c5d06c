"""The likelihood terms of a calibration, one file for each kind of data."""
