"""The host's side of an audit: it reads sampled blocks and proves that it has them."""
