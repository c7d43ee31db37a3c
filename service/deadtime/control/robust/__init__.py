"""The default control law: an observer, a predictor and a set-point path around one model."""
