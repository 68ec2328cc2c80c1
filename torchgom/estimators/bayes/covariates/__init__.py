"""How covariates speak of the memberships: a few summaries a view, and a Gaussian likelihood for those."""
