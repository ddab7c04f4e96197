"""A search as a file: the format, what must agree for it to go on, and when to save."""
