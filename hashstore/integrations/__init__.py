"""Adapters for other libraries. Each module needs its own extra, and none is imported here."""
