"""The user's columns: what is known of them, and how they become numbers."""
