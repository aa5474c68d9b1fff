"""The families of metamodels: one module or folder each."""
