"""Makes codes of pictures and text, for `hashstore add --encode` and for queries.

`encoders` names the hashes, and `pictures` and `texts` read one file each. `videos` reads vPDQ's
hashes. For a picture, `formats` opens the file and `viewing` decodes it. `shrinking` and `hashes`
make its bits, `variants` and `borders` those of its turns, and `detail` tells if they mean much.

`walking` lists a folder, `workers` and `serving` hash on every core, and `syncing` brings an index
up to date with a folder. `inputs` gives a folder, or a table's column of text, as batches of codes.

`judging` ranks the copies of a picture, by what `cameras` finds in their metadata and by what
`lineage` finds in an `overlay` of their pixels.
"""
