# mgcv's side of paper_studies.py: Rscript paper_studies.R STUDY FAMILY DATA.csv...
# Writes each term's fitted values beside each data file.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
family <- switch(arguments[2], gaussian = gaussian, bernoulli = binomial, poisson = poisson, beta = betar)
for (path in arguments[-(1:2)]) {
  d <- read.csv(path)
  if (arguments[1] == "factorized") {
    d$pair <- interaction(d$i, d$u)
    formula <- y ~ s(t1, bs = "ps") + s(t1, pair, bs = "fs", xt = "ps") + s(t2, pair, bs = "fs", xt = "ps")
    owners <- c("free", "free", "factorized")
  } else {
    d$pair <- interaction(d$j, d$u)
    d$i <- factor(d$i)
    formula <- y ~ s(x1, bs = "ps") + s(x2, bs = "ps") + s(x3, bs = "ps") + s(x4, bs = "ps") +
      s(x5, bs = "ps") + te(z1, z2, bs = "ps") + s(t, bs = "ps") + s(t, i, bs = "fs", xt = "ps") +
      s(pair, bs = "re")
    owners <- c(paste0("x", 1:5), "surface", "curves", "curves", "pairs")
  }
  fit <- suppressWarnings(bam(formula, data = d, family = family(), discrete = arguments[1] == "general"))
  terms <- predict(fit, type = "terms", discrete = FALSE)
  write.csv(t(rowsum(t(terms), owners)), paste0(path, ".mgcv"), row.names = FALSE)
}
