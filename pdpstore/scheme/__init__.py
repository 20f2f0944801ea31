"""The mathematics: tags, proofs, sampling and group signatures. It does no I/O."""
