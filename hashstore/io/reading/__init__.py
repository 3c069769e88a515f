"""Reads files and DataFrames, for the command line and for `add_table`, in three steps.

1. A module of `formats` gives a `Table`: named columns, a block of rows at a time.
2. `roles` says which columns are the item, the key and the payload.
3. `codes`, `vectors` and `keys` make values into what an index takes, by the library's own rules.

`inputs` runs the steps, and `importing` adds the result to an index. The guesses are made in
`cells`, `layout`, `formats.json_layout`, `candidates` and `spelling`. Where two readings remain,
they raise an `InputError` that names the flag to give. `totals` refuses a row of totals.
"""
