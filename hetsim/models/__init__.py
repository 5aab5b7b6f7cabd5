"""The built-in models, a folder each."""
