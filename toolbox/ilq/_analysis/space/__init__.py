"""The set of costs that share one gain."""
