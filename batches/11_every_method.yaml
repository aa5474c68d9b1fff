# python run_all.py batch 11 batches/11_every_method.yaml
question: With 300 runs of each paper's system, which paper's method predicts best?
grid:
  system: [circuit, inspection, painting, inventory, routing]
  budget: 300
  seed: [1, 2, 3]
plot: {table: Scores, column: RMSE over the least}
