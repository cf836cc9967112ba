"""Building the mean image of a group, in the group's mean shape."""
