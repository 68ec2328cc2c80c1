# Section 4.3, for scripts/paper/heteroskedastic.py.
replicates: 20
simulate: {n_subjects: 100, n_items: 1000, n_covariates: 500, n_profiles: 4, noise: 1.0}
designs:
  - {heteroskedasticity: 0}
  - {heteroskedasticity: 2}
  - {heteroskedasticity: 4}
  - {heteroskedasticity: 8}
model:
  standardize: false
  alpha: [0, 0.0526, 0.1053, 0.1579, 0.2105, 0.2632, 0.3158, 0.3684, 0.4211, 0.4737,
          0.5263, 0.5789, 0.6316, 0.6842, 0.7368, 0.7895, 0.8421, 0.8947, 0.9474, 1]
methods:
  Stacked SVD: {subspace: svd, alpha: 1}
  Tuned SVD: {subspace: svd}
  CoGoM: {}
  Bayes: {method: bayes}
alpha_from: {Bayes: CoGoM}  # it would repeat the same search
quick:
  replicates: 1
  simulate: {n_subjects: 40, n_items: 60, n_covariates: 30, n_profiles: 2, noise: 1.0}
  designs:
    - {heteroskedasticity: 8}
  model: {standardize: false, alpha: [0, 0.5]}
