# The application of Xu and Gu: 620 eighth-graders in the USA, from IEA TIMSS 2011. The data are downloaded once.
#   torchgom fit --config configs/timss.yaml
data:
  dataset: timss2011
  responses: [m0*]
  covariates: [bsbgher, bsbgsbs, bsbgslm, bsbgsvm, bsbgscm, bsbgeml, bsbm16h, bcbg05c]
model:
  n_profiles: 3
  alpha: auto
  distill: false  # the paper's use of the covariates
out: runs/timss
