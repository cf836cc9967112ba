"""The native commands. Each declares its options, calls its job, and prints the result."""
