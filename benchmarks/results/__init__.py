"""How well the defences and flags do."""
