"""Study files, sweeps that survive a crash, the result store, and comparison between methods."""
