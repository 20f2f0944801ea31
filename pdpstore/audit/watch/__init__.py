"""Periodic audits: their events, metrics and report page."""
