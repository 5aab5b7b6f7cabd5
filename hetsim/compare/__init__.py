"""Methods side by side, and whether they agree."""
