"""From raw tables to a chain: a DataFrame with one row for each option, of one underlying at one time.

`layout/` finds the columns, and `read`, `date_columns` and `units` turn their cells into numbers and dates.
`symbols` decodes option symbols, and `reconcile` compares what a table says twice. `venue` finds the exchange,
`timing` the time of the quotes, and `expiries` the maturities. `subset` keeps one underlying and one date.
"""
