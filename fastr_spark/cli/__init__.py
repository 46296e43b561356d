"""The `fastr-spark` command."""
