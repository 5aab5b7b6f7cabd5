"""The simulation that follows each job, for servers with cores, sharing, limits or types of job."""
