"""Small parts that know nothing of the layers above."""
