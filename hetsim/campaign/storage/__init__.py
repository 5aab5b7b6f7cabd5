"""What is kept on disk: the parts of a running campaign, and the final HDF5 file."""
