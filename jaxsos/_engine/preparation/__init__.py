"""What a job needs settled before it is compiled: its arguments, and the code of its method and polish."""
