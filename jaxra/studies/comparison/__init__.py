"""`jaxra compare`: tuned rivals, measured with shared seeds."""
