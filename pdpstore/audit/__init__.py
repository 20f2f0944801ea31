"""The auditor: it challenges a prover, verifies the replies and gives a verdict. It reads no store itself."""
