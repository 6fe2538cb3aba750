"""The public routines and their results."""
