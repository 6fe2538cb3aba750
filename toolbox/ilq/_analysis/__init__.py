"""What follows from a model and its data: a fit, a verdict, a set of costs and their statistics."""
