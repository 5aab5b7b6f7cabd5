"""Contact networks, from lists of edges, graph formats and a program's own objects."""
