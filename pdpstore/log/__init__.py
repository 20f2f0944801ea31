"""Reading, verifying and appending to a vault's signed log."""
