"""The only code that imports lmdb or writes a store's files. It knows no search method.

`catalog` is the directory of indexes, `files` one index, and `generation` one copy of its data.
A read gets a `snapshot`; a write fills a `draft`. docs/internals/format.md gives the bytes.
Only `system` knows which operating system this is.
"""
