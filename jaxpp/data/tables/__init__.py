"""Reading a table from a file as people save it: bytes to text, text to cells, cells to values."""
