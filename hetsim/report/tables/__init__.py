"""Every number of a result: the full tables, and the exports."""
