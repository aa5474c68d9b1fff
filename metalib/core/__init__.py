"""What all families stand on: the region, the noise, and the fitted `Metamodel`."""
