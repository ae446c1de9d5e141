"""Snapshots, their readers and writers, coarsening and noise."""
