"""The HTML report of `hashstore dups --html`: one file, with no script and no use of the network.

`members` says what becomes of each item, `cards` shows one item, `differences` compares two
texts, and `page` puts it all together. The user's files are only ever read.
"""
