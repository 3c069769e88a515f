"""Kernels that test and index the fields of payloads, reading their msgpack in place."""
