"""Indexes on disk: the checksummed container, commits, snapshots and migration."""
