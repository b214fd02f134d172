"""The figures of the two papers, and a check of each number that they state."""
