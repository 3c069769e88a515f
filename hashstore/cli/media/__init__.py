"""Makes codes of pictures and text, for `hashstore add --encode` and for queries.

`encoders` names the hashes, and `pictures` and `texts` read one file each. For a picture, `formats`
opens the file, and `shrinking` and `hashes` make its bits. `walking` lists a folder, `workers` and
`serving` hash on every core, and `syncing` brings an index up to date with a folder. `inputs` gives
a folder, or a table's column of text, as batches of codes.
"""
