"""Starts and stops the servers that the tests and the failover experiment use."""
