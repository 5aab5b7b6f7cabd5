"""Epidemics among people who differ."""
