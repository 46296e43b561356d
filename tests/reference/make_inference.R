# Writes inference.json.gz: Rscript tests/reference/make_inference.R
# The data sets are those that R's packages glmmTMB, lme4, sandwich, MASS and datasets publish.
suppressMessages({library(glmmTMB); library(lme4); library(sandwich); library(MASS); library(splines); library(mgcv)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
data(PetersenCL)
sets <- list(
  Salamanders = Salamanders[c("count", "spp", "mined", "site", "cover", "sample")],
  Owls = Owls[c("SiblingNegotiation", "FoodTreatment", "SexParent", "ArrivalTime", "BroodSize", "Nest")],
  cbpp = cbpp, quine = quine, epil = epil[c("y", "trt", "lbase", "lage", "period", "subject")],
  Petersen = PetersenCL[PetersenCL$firm <= 80, ], birthwt = birthwt[c("low", "age", "lwt", "smoke", "bwt")],
  esoph = transform(esoph, agegp = as.integer(agegp), alcgp = as.integer(alcgp)), Cars93 = Cars93[c("Price", "Horsepower", "Weight", "Origin")],
  ChickWeight = ChickWeight, grouseticks = grouseticks[c("TICKS", "YEAR", "HEIGHT", "BROOD", "LOCATION")]
)
sets <- lapply(sets, function(set) as.data.frame(lapply(set, function(column)
  if (is.factor(column)) factor(as.character(column)) else signif(column, 6))))
# `errors` is model, robust, or the column of the clusters.
models <- read.table(sep = "@", strip.white = TRUE, quote = "", col.names = c("set", "by", "family", "errors", "formula"), text = r"(
Salamanders @ glmmTMB @ poisson @ model @ count ~ mined + cover; zero ~ mined
Salamanders @ glmmTMB @ poisson @ model @ count ~ mined + (1 | site); zero ~ mined
Salamanders @ glmmTMB @ nbinom2 @ model @ count ~ spp + mined + (1 | site); zero ~ mined
Salamanders @ glmmTMB @ nbinom2 @ model @ count ~ spp + mined + (1 | site); zero ~ spp + mined
Salamanders @ glmmTMB @ nbinom1 @ model @ count ~ spp + mined + (1 | site)
Salamanders @ glmmTMB @ nbinom1 @ model @ count ~ spp + mined; scale ~ mined
Salamanders @ glmmTMB @ poisson @ model @ count ~ mined + (1 | site) + (1 | spp); zero ~ mined
Salamanders @ glmmTMB @ poisson @ model @ count ~ mined + (1 | site); zero ~ mined + (1 | spp)
Owls @ glmmTMB @ poisson @ model @ SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest); zero ~ 1
Owls @ glmmTMB @ nbinom1 @ model @ SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest); zero ~ 1
Owls @ glmmTMB @ nbinom2 @ model @ SiblingNegotiation ~ FoodTreatment + ArrivalTime + (1 | Nest); zero ~ FoodTreatment + (1 | Nest)
quine @ glmmTMB @ nbinom1 @ model @ Days ~ Eth + Sex + Age + Lrn
quine @ glmmTMB @ nbinom2 @ model @ Days ~ Eth + Sex + Age + Lrn; zero ~ 1
epil @ glmmTMB @ nbinom1 @ model @ y ~ lbase * trt + lage + (1 | subject)
grouseticks @ glmmTMB @ nbinom1 @ model @ TICKS ~ YEAR + scale(HEIGHT) + (1 | LOCATION/BROOD)
cbpp @ glmmTMB @ betabinomial @ model @ cbind(incidence, size - incidence) ~ period
cbpp @ glmmTMB @ betabinomial @ model @ cbind(incidence, size - incidence) ~ period + (1 | herd)
esoph @ glmmTMB @ betabinomial @ model @ cbind(ncases, ncontrols) ~ agegp + alcgp
Petersen @ glm @ gaussian @ robust @ y ~ x
Petersen @ glm @ gaussian @ firm @ y ~ x
Petersen @ glm @ gaussian @ year @ y ~ x + factor(year)
epil @ glm @ poisson @ subject @ y ~ lbase * trt + lage
quine @ glm @ poisson @ robust @ Days ~ Eth + Sex + Age
birthwt @ glm @ binomial @ robust @ low ~ age + lwt + smoke
esoph @ glm @ binomial @ robust @ cbind(ncases, ncontrols) ~ agegp + alcgp
Cars93 @ glm @ Gamma(log) @ model @ Price ~ Horsepower + Origin
Cars93 @ glm @ Gamma(inverse) @ robust @ Price ~ Weight + Origin
ChickWeight @ gam @ gaussian @ robust @ weight ~ s(Time, bs = "cr", k = 6) + Diet
birthwt @ glm @ binomial(log) @ model @ low ~ age + smoke
birthwt @ glm @ gaussian @ model @ bwt ~ bs(lwt, df = 5) + ns(age, 3) + smoke
birthwt @ glm @ gaussian @ model @ bwt ~ bs(lwt, degree = 2, knots = c(110, 150)) + smoke:ns(age, knots = 25, Boundary.knots = c(17, 35))
esoph @ glm @ binomial @ model @ cbind(ncases, ncontrols) ~ ordered(agegp) + ordered(alcgp)
birthwt @ glm @ binomial @ model @ low ~ smoke + offset(qlogis(age / 100))
)")

by_glmmTMB <- function(model, rows) {
  parts <- trimws(strsplit(model$formula, ";")[[1]])
  other <- function(name, usual) {
    own <- grep(paste0("^", name), parts, value = TRUE)
    if (length(own)) as.formula(sub(name, "", own)) else usual
  }
  fit <- glmmTMB(as.formula(parts[1]), rows, get(model$family), other("zero", ~0), other("scale", ~1))
  tables <- coef(summary(fit))
  both <- rbind(tables$cond, tables$zi)
  sds <- unlist(lapply(VarCorr(fit)[c("cond", "zi")], function(part) sapply(part, attr, "stddev")))
  list(parameter = rep(c("mean", "zero"), c(nrow(tables$cond), NROW(tables$zi))), name = rownames(both),
       estimate = both[, 1], se = both[, 2], sd = sort(as.numeric(sds)), log_likelihood = c(logLik(fit)))
}
by_glm <- function(model, rows) {
  formula <- as.formula(model$formula)
  family <- eval(parse(text = model$family))
  fit <- if (model$by == "gam") gam(formula, family, rows, method = "REML") else
    if (model$family == "gaussian") lm(formula, rows) else glm(formula, family, rows, control = list(epsilon = 1e-12))
  covariance <- if (model$by == "gam") vcov(fit, sandwich = TRUE) else
    switch(model$errors, model = vcov(fit), robust = vcovHC(fit, "HC1"), vcovCL(fit, rows[[model$errors]], "HC1"))
  kept <- !startsWith(names(coef(fit)), "s(")
  list(parameter = rep("mean", sum(kept)), name = names(coef(fit))[kept], estimate = coef(fit)[kept],
       se = sqrt(diag(covariance))[kept])
}
found <- lapply(split(models, seq_len(nrow(models))), function(model) {
  fit <- (if (model$by == "glmmTMB") by_glmmTMB else by_glm)(model, sets[[model$set]])
  c(lapply(model, jsonlite::unbox), lapply(fit, unname))
})
file <- gzfile("tests/reference/inference.json.gz", "w")
writeLines(jsonlite::toJSON(list(sets = sets, models = unname(found)), dataframe = "columns", digits = I(7)), file)
close(file)
