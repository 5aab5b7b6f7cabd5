"""Measured durations: samples, counts, censored times, histograms and percentiles."""
