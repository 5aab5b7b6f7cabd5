"""Schedules, from tables of times and values."""
