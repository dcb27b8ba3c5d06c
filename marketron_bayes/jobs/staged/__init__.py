"""The staged calibration: its physical side, and a sampler that suits its few free parameters."""
