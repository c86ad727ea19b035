"""Holds shares of the keys of sites, each for its owner alone."""
