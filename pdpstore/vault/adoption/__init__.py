"""Tagging the objects that are already there, in place."""
