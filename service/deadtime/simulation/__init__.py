"""Offline responses of a loop on a linear process, and their performance indices."""
