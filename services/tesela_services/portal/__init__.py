"""Web pages to see the federation, find a study and read a report."""
