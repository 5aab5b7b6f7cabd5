"""Following the equations in time, and to the point at which they settle."""
