"""Graphs of near neighbours, for `approximate=True`.

`building` chooses the edges, `calibrating` measures what beam a recall needs, `stored` is a graph
as a table, and `searching` answers a request. A kind takes part through `items.GraphItems`.
"""
