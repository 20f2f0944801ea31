"""Sampling, the prover, the auditor, batches and reports."""
