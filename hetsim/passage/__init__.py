"""The time until a condition first holds, by either method."""
