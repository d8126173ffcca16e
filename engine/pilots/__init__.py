"""What S is: kernels and splines, their coordinates and their bandwidths."""
