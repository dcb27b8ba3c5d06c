"""The pricing equation and its finite-difference solver: the three axes, their stencils, and the time step."""
