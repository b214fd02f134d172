"""The figures of the papers that jaxra reproduces, and a check of each number that they state."""
