"""Users' files, as vectors, matrices, networks and traces."""
