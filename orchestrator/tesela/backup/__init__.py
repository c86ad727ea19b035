"""Backups: the sealed file, what is in it, and the way there and back."""
