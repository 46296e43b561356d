"""One key at a time. Its levels do not meet each other, so each has a system of its own."""
