"""The numbers that summaries, tables and plots show, picked from results and printed to their accuracy."""
