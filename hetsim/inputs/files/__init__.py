"""From a path to bytes, lines, arrays or sheets."""
