"""Readers for the files that people bring: columns of rates, matrices, edge lists and traces."""
