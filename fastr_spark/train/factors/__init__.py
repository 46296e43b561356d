"""What only factorized terms need."""
