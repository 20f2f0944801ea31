"""Checksum manifests: reading those that archives already have, and writing them from verified reads."""
