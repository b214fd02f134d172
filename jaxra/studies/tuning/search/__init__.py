"""A search of a whole range under noise. It asks for settings to be measured, and knows no simulator."""
