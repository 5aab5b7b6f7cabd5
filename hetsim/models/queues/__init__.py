"""Servers with their own speeds, behind a load balancer."""
