# python run_all.py batch 02 batches/02_replications.yaml
question: How many replications does Rao's test need to reject the MMF curve?
audits: false
grid:
  replications: [10, 15, 20, 30, 45, 60]
plot: {table: Percentage of studies, column: is rejected}
