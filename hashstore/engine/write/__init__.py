"""Adds and deletes, as changes to a draft."""
