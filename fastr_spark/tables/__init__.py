"""Users' tables and folders, each read and written by the means of its own format."""
