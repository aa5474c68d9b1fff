"""Gaussian processes whose lengths may vary along each input."""
