"""Indexes the objects of its site, for its storage service alone."""
