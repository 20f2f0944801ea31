"""What a user keeps on their own machine: keys, pins and an identity."""
