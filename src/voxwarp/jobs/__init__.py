"""Whole jobs that join files to algorithms. The command line and the Python API both call them."""
