"""From lines to a table: its delimiter, its header, its numbers and the roles of its columns."""
