"""How far to trust a fit: its test, its intervals and its bootstrap."""
