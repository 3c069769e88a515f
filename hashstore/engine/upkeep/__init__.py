"""Keeping an index sound and quick: building segments, compacting and checking."""
