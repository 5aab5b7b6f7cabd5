"""What every layer leans on: errors, checks, limits, compiling and the clock. No mathematics."""
