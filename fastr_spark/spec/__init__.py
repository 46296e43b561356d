"""What a model is: formula, bases, penalties, families. No Spark and no I/O."""
