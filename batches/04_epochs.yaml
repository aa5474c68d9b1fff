# python run_all.py batch 04 batches/04_epochs.yaml
question: After how many epochs does training on means catch up with training on replications?
audits: false
grid:
  epochs: [20, 50, 150, 750, 2000]
plot: {table: Figures 4 and 5, column: "test, mean"}
