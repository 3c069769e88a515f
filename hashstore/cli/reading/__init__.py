"""Turn files, as people save them, into batches of items, keys and payloads."""
