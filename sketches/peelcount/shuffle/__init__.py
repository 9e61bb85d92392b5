"""Getting keys to their partition: packed blocks, and the temporary file that holds them."""
