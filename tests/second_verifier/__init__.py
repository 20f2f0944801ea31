"""A slow auditor written from docs/format.md and docs/scheme.md. Only the `test_` modules import pdpstore."""
