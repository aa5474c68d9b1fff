"""A metamodel as source code in other languages."""
