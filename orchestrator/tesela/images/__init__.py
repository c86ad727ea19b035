"""Building, proving and moving the images that services run from."""
