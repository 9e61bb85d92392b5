"""Setting up the process and Beam, and the choices of how work is spread."""
