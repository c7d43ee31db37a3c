"""The state directory: the database, the mapped file of recent state, and the trend."""
