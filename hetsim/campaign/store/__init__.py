"""Keeping results: the parts of a running campaign, and the finished file."""
