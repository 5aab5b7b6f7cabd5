"""Traces of requests, from tables and from the logs of web servers."""
