"""The HTTP API, access control, metrics and the faceplate."""
