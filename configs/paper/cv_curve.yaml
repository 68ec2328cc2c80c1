# Section 2.4, for scripts/paper/cv_curve.py.
replicates: 20
simulate: {n_subjects: 500, n_items: 50, n_covariates: 10, n_profiles: 3, noise: 1.0}
model: {standardize: false}
methods:
  CoGoM: {}
  Bayes: {method: bayes}
quick:
  replicates: 1
  simulate: {n_subjects: 100, n_items: 20, n_covariates: 6, n_profiles: 2, noise: 0.5}
  model: {standardize: false, alpha: [0, 0.3, 1, 3]}
