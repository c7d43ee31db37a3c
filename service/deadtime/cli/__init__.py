"""The commands. Each imports what is heavy when it runs, so that the others start quickly."""
