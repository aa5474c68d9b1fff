"""The posterior of the true mean, and the choice and the verdict that follow from it."""
