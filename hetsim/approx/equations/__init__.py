"""The drift, its derivatives and the noise, from a model's rules."""
