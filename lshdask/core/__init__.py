"""Shared ground: errors, whole writes, progress, distances and ranges, vector instructions."""
