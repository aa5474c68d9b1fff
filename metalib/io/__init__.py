"""Tables in, and models in."""
