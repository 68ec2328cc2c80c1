# 1,000 simulated subjects with 100 items and 50 covariates. Needs no network.
#   torchgom fit --config configs/demo.yaml
data:
  dataset: simulated
model:
  n_profiles: 3
  alpha: auto
out: runs/demo
