# Section 5, for scripts/paper/timss.py.
replicates: 20
items: ^m0
science_items: ^s0
covariates: [bsbgher, bsbgsbs, bsbgslm, bsbgsvm, bsbgscm, bsbgeml, bsbm16h, bcbg05c]
shown: {bsbgher: Home resources, bsbgsvm: Values maths, bsbm16h: Good at maths}
grids:
  default search: auto
  grid on [0, 1]: [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5,
                   0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1]
model: {n_profiles: 3, alpha: 0.45}
methods:
  Responses SVD: {subspace: svd, covariates: false}
  CoGoM: {}
  Bayes: {method: bayes}
quick:
  replicates: 1
  shown: {bsbgher: Home resources}
  grids:
    grid on [0, 1]: [0, 0.45, 1]
