# Section 3.2, for scripts/paper/rates.py. The theory is for a fixed alpha.
replicates: 20
simulate: {n_profiles: 3, noise: 0.5}
designs:
  - {series: columns, n_subjects: 500, n_items: 20, n_covariates: 10}
  - {series: columns, n_subjects: 500, n_items: 60, n_covariates: 30}
  - {series: columns, n_subjects: 500, n_items: 200, n_covariates: 100}
  - {series: columns, n_subjects: 500, n_items: 600, n_covariates: 300}
  - {series: subjects, n_subjects: 125, n_items: 60, n_covariates: 30}
  - {series: subjects, n_subjects: 500, n_items: 60, n_covariates: 30}
  - {series: subjects, n_subjects: 2000, n_items: 60, n_covariates: 30}
  - {series: subjects, n_subjects: 8000, n_items: 60, n_covariates: 30}
  - {series: both, n_subjects: 200, n_items: 40, n_covariates: 20}
  - {series: both, n_subjects: 400, n_items: 80, n_covariates: 40}
  - {series: both, n_subjects: 800, n_items: 160, n_covariates: 80}
  - {series: both, n_subjects: 1600, n_items: 320, n_covariates: 160}
model: {standardize: false, alpha: 1}
methods:
  CoGoM: {}
  Bayes: {method: bayes}
quick:
  replicates: 1
  simulate: {n_profiles: 2, noise: 0.5}
  designs:
    - {series: columns, n_subjects: 50, n_items: 10, n_covariates: 5}
    - {series: columns, n_subjects: 50, n_items: 80, n_covariates: 40}
    - {series: subjects, n_subjects: 30, n_items: 20, n_covariates: 10}
    - {series: subjects, n_subjects: 200, n_items: 20, n_covariates: 10}
    - {series: both, n_subjects: 30, n_items: 10, n_covariates: 5}
    - {series: both, n_subjects: 120, n_items: 40, n_covariates: 20}
