"""What is settled before a stage runs: the settings, the time scales, the start and the length."""
