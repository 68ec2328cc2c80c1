# Section 4.2, for scripts/paper/stacking.py.
replicates: 20
simulate: {n_subjects: 500, n_items: 50, n_covariates: 25, n_profiles: 3, noise: 1.0}
designs:
  - {series: noise, noise: 0.5}
  - {series: noise, noise: 1.0}
  - {series: noise, noise: 1.5}
  - {series: noise, noise: 2.0}
  - {series: width, n_covariates: 50}
  - {series: width, n_covariates: 25}
  - {series: width, n_covariates: 10}
  - {series: width, n_covariates: 5}
model: {standardize: false}
methods:
  Responses SVD: {subspace: svd, covariates: false}
  Stacked SVD: {subspace: svd, alpha: 1}
  CoGoM: {}
  Bayes: {method: bayes}
quick:
  replicates: 1
  simulate: {n_subjects: 100, n_items: 20, n_covariates: 10, n_profiles: 2, noise: 1.0}
  designs:
    - {series: noise, noise: 0.5}
    - {series: width, n_covariates: 5}
  model: {standardize: false, alpha: [0, 1]}
