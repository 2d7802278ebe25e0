"""Independent gamma levels on bins."""
