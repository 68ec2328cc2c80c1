# Section 4.1, for scripts/paper/comparison.py.
replicates: 20
simulate: {noise: 0.5}
designs:
  - {n_profiles: 3, n_subjects: 200, n_items: 20, n_covariates: 10}
  - {n_profiles: 3, n_subjects: 500, n_items: 50, n_covariates: 25}
  - {n_profiles: 3, n_subjects: 1000, n_items: 100, n_covariates: 50}
  - {n_profiles: 8, n_subjects: 200, n_items: 20, n_covariates: 10}
  - {n_profiles: 8, n_subjects: 500, n_items: 50, n_covariates: 25}
  - {n_profiles: 8, n_subjects: 1000, n_items: 100, n_covariates: 50}
model: {standardize: false}
methods:
  Responses SVD: {subspace: svd, covariates: false}
  Joint MLE: {method: jml, covariates: false}
  CoGoM: {}
  CoGoM standardised: {standardize: true}
  Bayes: {method: bayes}
quick:
  replicates: 1
  designs:
    - {n_profiles: 2, n_subjects: 100, n_items: 20, n_covariates: 10}
