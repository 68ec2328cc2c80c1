# A two-dimensional graded response model with a latent regression, by the R package mirt. graded_response.py calls it.
# Rscript graded_response.R FOLDER reads codes.csv and design.csv there, and writes items.csv and effects.csv.
suppressMessages(library(mirt))
setwd(commandArgs(trailingOnly = TRUE)[1])
codes <- read.csv("codes.csv")
design <- read.csv("design.csv")
traits <- mirt.model(sprintf("F1 = 1-%d\nF2 = 2-%d", ncol(codes), ncol(codes)))
fit <- mirt(codes, traits, itemtype = "graded", covdata = design, formula = reformulate(names(design)), verbose = FALSE)
estimates <- coef(fit, simplify = TRUE)
write.csv(estimates$items, "items.csv", row.names = FALSE)
write.csv(estimates$lr.betas, "effects.csv", row.names = FALSE)
