"""Metamodels to and from JSON."""
