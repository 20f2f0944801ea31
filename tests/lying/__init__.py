"""A simulation of a host that may change any part of any reply."""
