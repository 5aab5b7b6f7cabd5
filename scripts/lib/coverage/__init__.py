"""How often 95% intervals hold the exact value. Run it with scripts/coverage."""
