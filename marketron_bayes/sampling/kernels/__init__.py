"""Markov kernels, one a file, and the coordinates in which they move."""
