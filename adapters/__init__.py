"""Stores and drop-in wrappers: the only code that imports a storage SDK."""
