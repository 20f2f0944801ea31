"""Audits through an endpoint: grants, signed requests and receipts."""
