"""Audits of a vault on several sites: the joint proof, and blame."""
