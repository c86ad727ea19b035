"""What the engines that speak SQL share. Each brings its tables and a `Session`."""
