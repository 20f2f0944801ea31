"""Tagging objects that are already in the store, in place."""
