"""Planning the points of a study, and computing them."""
