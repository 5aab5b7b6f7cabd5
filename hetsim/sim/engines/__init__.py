"""The engines. Each advances one replica and copies out its states at given times."""
