"""Questions that take many runs. Each study asks `jaxra.run` for them, and returns a result."""
