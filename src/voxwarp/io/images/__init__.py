"""Images: NIfTI, HEAD/BRIK and MGH files, their names and selectors, and images already in memory."""
