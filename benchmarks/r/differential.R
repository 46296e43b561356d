# Fits each design in a folder by lme4 or mgcv: differential.R FOLDER. Designs with an answer are skipped.
suppressMessages({library(lme4); library(mgcv)})
folder <- commandArgs(TRUE)[1]
designs <- read.csv(file.path(folder, "designs.csv"))
families <- list(bernoulli = binomial(), probit = binomial("probit"), cloglog = binomial("cloglog"), poisson = poisson())
for (i in seq_len(nrow(designs))) {
  design <- designs[i, ]
  answer <- file.path(folder, paste0(design$seed, "-peer.csv"))
  if (file.exists(answer)) next
  rows <- read.csv(file.path(folder, paste0(design$seed, ".csv")))
  # The optimisers need a scaled covariate. Its coefficient is scaled back below.
  centre <- mean(rows$x); unit <- sd(rows$x)
  rows$x <- (rows$x - centre) / unit
  formula <- as.formula(design$peer)
  if (design$structure == "smooth") {
    rows$a <- factor(rows$a)
    model <- gam(formula, data = rows, method = "REML")
    sds <- c(a = sqrt(model$sig2 / model$sp[["s(a)"]] * model$smooth[[2]]$S.scale))
    estimates <- coef(model)[1:3]; covariance <- vcov(model)[1:3, 1:3]
  } else {
    model <- suppressMessages(suppressWarnings(if (design$family == "gaussian") lmer(formula, rows) else
      glmer(formula, rows, families[[design$family]], nAGQ = if (design$structure == "one key") 25 else 1,
            control = glmerControl("bobyqa"))))
    found <- subset(as.data.frame(VarCorr(model)), grp != "Residual")
    sds <- setNames(found$sdcor, ifelse(found$var1 == "z", "slope", sub("[.]1$", "", found$grp)))
    estimates <- fixef(model); covariance <- suppressWarnings(as.matrix(vcov(model)))
  }
  back <- diag(3); back[1, 2] <- -centre / unit; back[2, 2] <- 1 / unit
  write.csv(rbind(
    data.frame(kind = "sd", name = names(sds), value = sds),
    data.frame(kind = "estimate", name = 0:2, value = drop(back %*% estimates)),
    data.frame(kind = "se", name = 0:2, value = sqrt(diag(back %*% covariance %*% t(back))))
  ), answer, row.names = FALSE)
}
