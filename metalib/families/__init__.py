"""The families of metamodels, and the fitted `Metamodel` that each of them returns."""
