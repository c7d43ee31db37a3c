"""The relay test, the model fit, tuning rules and margins."""
