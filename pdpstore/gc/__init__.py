"""Deleting the record files that no object or version needs."""
