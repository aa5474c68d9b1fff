"""Putting a metamodel to work: its best point, what drives it, and where to run next."""
