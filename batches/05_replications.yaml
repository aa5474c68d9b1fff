# python run_all.py batch 05 batches/05_replications.yaml
question: Does the validation reject the block less often if its polynomial is fitted to more runs?
audits: false
grid:
  replications: [5, 15, 60]
  studies: 30
plot: {table: Percentage of studies, row: the validation rejects}
