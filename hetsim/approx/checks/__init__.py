"""Judging an approximation: which of its numbers get a caveat."""
