"""Study files: their keys, the models that they describe, and their sweeps."""
