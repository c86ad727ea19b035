"""Runs a site's PostgreSQL server, or its replica, and tells its users how to log in."""
