"""Running replicas as jobs that can be saved, moved and run again."""
