"""`where=`: choosing items by the fields of their payloads.

`parsing` checks a filter and turns it into a program. `tables` builds the index of a field.
`matching` finds the rows that match, and `planning` says how a search should skip the others.
`mistakes` reports a filter that cannot match. `paths` finds fields in payloads that are decoded.
"""
