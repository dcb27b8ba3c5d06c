"""From a downloaded file to a `Surface`. Nothing here imports JAX."""
