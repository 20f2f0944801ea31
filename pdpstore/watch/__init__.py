"""Scheduled audits, with their alerts, metrics and report page."""
