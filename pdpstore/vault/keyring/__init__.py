"""What a user keeps outside the vault: keys and pins."""
