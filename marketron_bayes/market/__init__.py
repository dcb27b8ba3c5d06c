"""From a table to a `Surface`, daily `closes` or a `portfolio`. Nothing here imports JAX.

`load` runs the steps to a surface, of an index's options or of the VIX's, in this order:

1. `quotes/`: `blocks`, `headers`, `titles`, `matrix` and `layout` find the columns; `read` and `units` type them,
   and `reconcile` compares what is said twice; `subset` keeps one underlying, `timing` dates it, and `expiries`
   gives the maturities. `exchanges` and `clock` have the hours.
2. `smiles/`: `duplicates`, `cleaning`, `parity`, `forwards`, `spot`, `vix`, `selection` and `plausibility`.
3. `surface` holds the result, and `export` writes it. Every step sees the user's `options` and the `log`.
"""
