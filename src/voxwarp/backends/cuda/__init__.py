"""The cuda backend. Importing a module here does not import CuPy."""
