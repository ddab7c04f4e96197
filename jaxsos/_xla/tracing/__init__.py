"""A user's function as code and data: traced at every call, and compiled only when its code is new."""
