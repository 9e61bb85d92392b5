"""What a key is, how it is hashed, and which partition it belongs to."""
