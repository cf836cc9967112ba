"""Files of points: tables, surfaces and streamlines. Each is given back in the form that it came in."""
