"""Market data: option chains, daily closes and portfolios. Nothing here imports JAX.

`load` turns a source into a `Surface` in two stages: `quotes/` makes a table with one row for each option, and
`smiles/` makes implied vols of it. Each step sees the user's `options`, and records in a `load_log` what it drops
and what it warns of. `refusals` explains a failure, and `export` writes a surface as CSV.

`closes` reads a price history, with `trading_days` for its dates and `jumps` for its errors. `portfolio` reads a
book of options. `exchanges`, `clock` and `settlement` say when markets trade and when options settle.
"""
