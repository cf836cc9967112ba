"""The Python front door: it turns Python values into a job's inputs, and its results into Python values."""
