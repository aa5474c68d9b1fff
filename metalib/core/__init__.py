"""What all families share: the input region, the data, link functions and the `Metamodel`."""
