"""Arguments as people pass them, turned into frozen objects. Only here is a shape guessed."""
