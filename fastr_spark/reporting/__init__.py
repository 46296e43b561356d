"""Effects tables, the summary, plots and the report."""
