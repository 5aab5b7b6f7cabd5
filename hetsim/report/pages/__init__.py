"""Where summaries, tables and plots are shown: a terminal, a notebook and the HTML report."""
