"""Putting damaged objects and records right, and going on from a loss that cannot be undone."""
