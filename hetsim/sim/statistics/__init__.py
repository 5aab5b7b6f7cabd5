"""From the replicas' samples to estimates, intervals and reservations."""
