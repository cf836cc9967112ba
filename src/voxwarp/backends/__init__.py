"""The Backend protocol, its three implementations, and the choice among them."""
