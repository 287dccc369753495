"""The public functions: check, cast and batch the input, then search and attach the derivative."""
