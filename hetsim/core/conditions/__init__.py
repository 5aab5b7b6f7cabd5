"""Conditions on the state of a chain, such as "down >= 5", and the variables that they read."""
