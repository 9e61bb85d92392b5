"""The exact branch, and the error figures that it gives."""
