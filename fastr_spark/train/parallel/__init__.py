"""The model as a torch module under DDP, and its sharded tables."""
