"""The forward problem: plants, the Riccati equation, the gain operator and steps in time."""
