"""Several writers: members, guests and anonymous groups, revocation and tracing."""
