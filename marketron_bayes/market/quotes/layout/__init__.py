"""From a raw table in any layout to one column of cells for each meaning, such as `strike` or `bid`.

`blocks` cuts a sheet of stacked tables apart. `headers` recognises a table's columns by the `vocabulary`, and
`matrix` and `orientation` do the same for a matrix. `titles` reads the text around the data. `columns` puts these
together. Where something is lacking, `missing` refuses the table, with the `guesses` that its cells allow.
"""
