"""The hospital's side of joining a federation."""
