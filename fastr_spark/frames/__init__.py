"""From a DataFrame to staged rows: checks, level index, staging. Spark only."""
