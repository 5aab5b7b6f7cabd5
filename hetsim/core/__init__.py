"""What a model is, and what every method returns."""
