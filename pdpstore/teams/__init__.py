"""Several writers: members, revocation, moving tags to new keys, and tracing."""
