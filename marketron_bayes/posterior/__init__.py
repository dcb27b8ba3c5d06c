"""From a surface and a spec to a `Run`."""
