# Writes textbook.tar.gz: Rscript tests/reference/make_textbook.R
# The data sets are those that R's packages lme4, nlme, MASS and datasets publish; gamSim is mgcv's.
suppressMessages({library(lme4); library(mgcv); library(MASS)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(1)
simulated <- function(example, ...) gamSim(example, verbose = FALSE, ...)
sets <- list(
  sleepstudy = sleepstudy, cbpp = cbpp, Orthodont = nlme::Orthodont, ChickWeight = ChickWeight, mcycle = mcycle,
  Penicillin = Penicillin, Pastes = Pastes, Dyestuff = Dyestuff, cake = cake, grouseticks = grouseticks,
  Machines = nlme::Machines, Oats = nlme::Oats, trees = trees, mtcars = mtcars, warpbreaks = warpbreaks,
  Insurance = Insurance, quine = quine, swiss = swiss, ToothGrowth = ToothGrowth, epil = epil,
  housing = housing[rep(seq_len(nrow(housing)), housing$Freq), 1:4],
  additive = simulated(1, n = 300, scale = 2)[1:5], surface = simulated(2, n = 300, scale = 0.1)$data[1:3],
  varying = simulated(3, n = 300)[c("y", "x1", "x2")], groups = simulated(4, n = 300)[c("y", "x0", "x2", "fac")]
)
sets <- lapply(sets, function(set) as.data.frame(lapply(set, function(column)
  if (is.factor(column)) factor(as.character(column)) else signif(column, 6))))
models <- read.table(sep = ";", strip.white = TRUE, quote = "", col.names = c("set", "by", "family", "formula"), text = r"(
sleepstudy; lmer; gaussian; Reaction ~ Days + (Days | Subject)
sleepstudy; lmer; gaussian; Reaction ~ Days + (Days || Subject)
sleepstudy; lmer; gaussian; Reaction ~ Days + (1 | Subject)
sleepstudy; lmer; gaussian; log(Reaction) ~ scale(Days) + (1 | Subject) + (0 + Days | Subject)
sleepstudy; gam; gaussian; Reaction ~ Days + s(Subject, bs = "re") + s(Days, Subject, bs = "re")
sleepstudy; gam; gaussian; Reaction ~ s(Days, k = 5) + s(Days, Subject, bs = "fs", k = 5)
cbpp; glmer; binomial; cbind(incidence, size - incidence) ~ period + (1 | herd)
cbpp; glmer; binomial; cbind(incidence, size - incidence) ~ 1 + (1 | herd)
cbpp; glmer; binomial; cbind(incidence, size - incidence) ~ period + (1 | herd) + (1 | herd:period)
cbpp; glm; quasibinomial; cbind(incidence, size - incidence) ~ period
Orthodont; lmer; gaussian; distance ~ age + (age | Subject)
Orthodont; lmer; gaussian; distance ~ I(age - 11) * Sex + (1 + I(age - 11) | Subject)
ChickWeight; lmer; gaussian; weight ~ Time + Diet + (1 + Time | Chick)
ChickWeight; lmer; gaussian; weight ~ Time * Diet + (Time | Chick)
ChickWeight; lmer; gaussian; sqrt(weight) ~ poly(Time, 2) + Diet + (poly(Time, 2) | Chick)
mcycle; gam; gaussian; accel ~ s(times, k = 20)
mcycle; gam; gaussian; accel ~ s(times, bs = 'cr', k = 20)
mcycle; gam; gaussian; accel ~ s(times, bs = "tp")
Penicillin; lmer; gaussian; diameter ~ 1 + (1 | plate) + (1 | sample)
Pastes; lmer; gaussian; strength ~ 1 + (1 | batch/cask)
Dyestuff; lmer; gaussian; Yield ~ 1 + (1 | Batch)
cake; lmer; gaussian; angle ~ recipe * factor(temp) + (1 | recipe:replicate)
cake; lmer; gaussian; angle ~ recipe + temp + (1 | recipe:replicate)
grouseticks; glmer; poisson; TICKS ~ YEAR + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)
Machines; lmer; gaussian; score ~ Machine + (1 | Worker/Machine)
Machines; lmer; gaussian; score ~ 0 + Machine + (0 + Machine | Worker)
Oats; lmer; gaussian; yield ~ nitro + Variety + (1 | Block/Variety)
epil; glmer; poisson; y ~ log(base / 4) * trt + log(age) + I(period - 2.5) + (1 + I(period - 2.5) | subject)
trees; gam; Gamma(log); Volume ~ s(Height) + s(Girth)
trees; glm; gaussian; log(Volume) ~ log(Girth) + log(Height) - 1
mtcars; glm; gaussian; mpg ~ (wt + hp + qsec)^2 - hp:qsec
mtcars; glm; gaussian; mpg ~ relevel(factor(cyl), ref = "6") + poly(disp, 2, raw = TRUE) + I(wt > 3) + exp(-drat) + abs(qsec - 18)
mtcars; glm; binomial; am ~ wt + log1p(hp)
warpbreaks; glm; poisson; breaks ~ wool * tension
warpbreaks; glm; poisson; breaks ~ wool + tension
warpbreaks; glm; quasipoisson; breaks ~ wool / tension
warpbreaks; glm; poisson; breaks ~ wool:tension - 1
Insurance; glm; poisson; Claims ~ District + Group + Age + offset(log(Holders))
swiss; glm; gaussian; Fertility ~ .
swiss; glm; gaussian; Fertility ~ . - Infant.Mortality
ToothGrowth; glm; gaussian; len ~ supp + supp:dose + I(dose^2)
housing; polr; ordinal; factor(Sat, levels = c("Low", "Medium", "High")) ~ Infl + Type + Cont
housing; polr; ordinal; factor(Sat, levels = c("Low", "Medium", "High")) ~ Infl
additive; gam; gaussian; y ~ s(x0) + s(x1) + s(x2) + s(x3)
additive; gam; gaussian; y ~ s(x0) + s(x1)
additive; gam; gaussian; y ~ ti(x0) + ti(x1) + ti(x0, x1) + s(x2)
surface; gam; gaussian; y ~ s(x, z)
surface; gam; gaussian; y ~ te(x, z, k = 7)
varying; gam; gaussian; y ~ s(x2, by = x1)
groups; gam; gaussian; y ~ fac + s(x2, by = fac) + s(x0)
)")
facts <- NULL
for (number in seq_len(nrow(models))) {
  each <- models[number, ]
  formula <- as.formula(each$formula); data <- sets[[each$set]]
  family <- if (each$by != "polr") eval(parse(text = each$family))
  model <- switch(each$by,
    lmer = lmer(formula, data, control = lmerControl("bobyqa")), glm = glm(formula, family, data),
    glmer = glmer(formula, data, family, control = glmerControl("bobyqa")),
    gam = gam(formula, family, data, method = "REML"), polr = polr(formula, data, Hess = TRUE))
  note <- function(kind, value, name = seq_along(value))
    if (length(value)) facts <<- rbind(facts, data.frame(number, kind, name, value = signif(as.vector(value), 7)))
  table <- if (each$by == "gam") summary(model)$p.table else coef(summary(model))
  note("estimate", table[, 1], rownames(table)); note("se", table[, 2], rownames(table))
  note("aic", AIC(if (each$by == "lmer") refitML(model) else model))
  if (each$by %in% c("lmer", "glmer")) {
    found <- subset(as.data.frame(VarCorr(model)), grp != "Residual")
    note("sd", found$sdcor[is.na(found$var2)]); note("correlation", found$sdcor[!is.na(found$var2)])
  }
  if (each$by == "gam") {
    curve <- predict(model, se.fit = TRUE)
    note("fitted", curve$fit); note("fitted se", curve$se.fit)
  }
  if (each$by == "glm") {
    note("p", table[, 4]); note("explained", 1 - model$deviance / model$null.deviance)
    note("pearson", residuals(model, "pearson")); note("deviance", residuals(model))
  }
}
folder <- tempfile(); dir.create(folder)
for (name in names(sets)) {
  set <- sets[[name]]
  names(set) <- paste0(names(set), ifelse(sapply(set, is.factor), ":text", ""))
  write.csv(set, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
}
write.csv(cbind(number = seq_len(nrow(models)), models), file.path(folder, "models.csv"), row.names = FALSE)
write.csv(facts, file.path(folder, "facts.csv"), row.names = FALSE)
target <- file.path(getwd(), "tests/reference/textbook.tar.gz")
setwd(folder); tar(target, list.files(), compression = "gzip")
