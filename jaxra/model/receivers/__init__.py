"""Who is decoded in step 3."""
