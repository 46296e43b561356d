"""Family clicks on real events, beside its peers."""
