"""Least squares and geometry over linear matrix inequalities, with no control theory."""
