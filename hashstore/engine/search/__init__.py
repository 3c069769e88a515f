"""A search: its request, the one way to prepare it, and its answers."""
