"""The derivatives of an observable in a parameter."""
