"""Works out which duplicates could go, for `hashstore dups`. Nothing here changes a file.

`copies` describes one item and its file. `grouping` finds the groups whose hashes can be trusted,
`ranking` puts each group's best copy first, and `removal` decides what stays. `plan` runs them.
"""
