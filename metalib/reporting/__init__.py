"""The study folder: the models, a notebook of the evidence, and a page for whoever decides."""
