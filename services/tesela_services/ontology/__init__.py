"""Keeps report templates, and every version of each."""
