"""One address to search and retrieve from every site."""
