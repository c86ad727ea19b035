"""Structured reports: their content, their templates, and questions about them."""
