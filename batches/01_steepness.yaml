# python run_all.py batch 01 batches/01_steepness.yaml
question: How steep must the response be before RMSE is much less steady than MAS?
audits: false
sets:  # each amplitude keeps the rise at x = 1 near the paper's 4,852
  - {steepness: 2, amplitude: 759}
  - {steepness: 5, amplitude: 32.9}
  - {steepness: 10, amplitude: 0.22}
  - {steepness: 20, amplitude: 1.0e-5}
  - {steepness: 40, amplitude: 2.06e-14}
plot: {table: Mean jump (%), column: low degree, against: steepness}
