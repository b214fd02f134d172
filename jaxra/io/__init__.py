"""Users' files in, and atomic files and escaped tables out."""
