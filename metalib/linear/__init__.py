"""Linear constraints on inputs: parsing them, sampling under them, and detecting them in runs."""
