"""Caches made of lists."""
