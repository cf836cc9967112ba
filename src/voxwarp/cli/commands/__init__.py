"""The native commands. Each fills in its request, runs its job, and prints the result."""
