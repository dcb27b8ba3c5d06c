"""From a file to typed cells. Nothing here knows about options.

`archives` unpacks a file, and `grids` turns each part into a table of raw cells, with the help of `nested` for
JSON. `limits` bounds the size of the result. `cells` and `dates` read numbers and dates as people write them, and
`columns` finds the column that a user names.
"""
