"""Transforms: a module for each tool, and in `formats` the list that tries them."""
