"""The messages between auditor and prover, and the sampling that both sides derive from them."""
