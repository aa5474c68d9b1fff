# python run_all.py batch 03 batches/03_run_length.yaml
question: How does the degree that the polynomials need depend on the length of a run?
audits: false
grid:
  parts: [200, 400, 2000, 8000]
  seed: [1, 2, 3]
plot: {table: Lowest degree}
