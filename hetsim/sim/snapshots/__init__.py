"""Sums over the snapshots that the engines copy out, for the replicas and the control variate alike."""
