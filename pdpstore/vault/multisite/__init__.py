"""A vault on several sites, mirrored or spread."""
