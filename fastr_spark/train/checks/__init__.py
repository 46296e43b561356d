"""What training can see of a model that is not to be trusted."""
