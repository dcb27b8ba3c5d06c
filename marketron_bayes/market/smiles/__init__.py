"""From a chain of quotes to the implied vols of a `Surface`.

`duplicates` leaves one quote for each option, and `cleaning` those that make a two-sided market. `parity`,
`forwards` and `spot` find the level of the market, after which `cleaning` inverts Black's formula. `vix` replicates
the VIX, `selection` chooses the quotes to fit, and `plausibility` checks the result.
"""
