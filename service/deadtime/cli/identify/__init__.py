"""`deadtime identify`: a model from a recorded file."""
