"""Judging a chain by its images, and searching for the mistake in it."""
