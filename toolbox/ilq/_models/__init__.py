"""How the weights predict data: a gain, a rollout or a policy."""
