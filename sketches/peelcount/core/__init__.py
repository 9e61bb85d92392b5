"""The Count-Min sketch itself, its shape and its settings."""
