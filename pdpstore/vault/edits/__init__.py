"""Inserting, replacing, removing and appending at any offset."""
