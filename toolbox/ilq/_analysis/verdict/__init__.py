"""Whether a gain is optimal, and if not, why and what to try."""
