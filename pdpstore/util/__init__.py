"""Helpers that know nothing of vaults."""
