"""Minibatch training by Adam."""
