"""Pictures. Importing any of these loads Matplotlib."""
