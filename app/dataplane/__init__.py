"""The data plane: everything about serving a request that no transport changes."""
