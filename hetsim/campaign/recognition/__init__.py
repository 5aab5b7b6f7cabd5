"""Recognising the work that earlier runs left, so that a study can build on it."""
