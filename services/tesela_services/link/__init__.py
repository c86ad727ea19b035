"""Keeps a site connected to the centre, by dialling out."""
