"""Vaults on several sites: mirrors, spread vaults, replication and failover."""
