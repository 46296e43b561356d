# Makes the reference fits in this folder with mgcv and lme4: Rscript make_reference.R
suppressMessages({library(mgcv); library(lme4)})
set.seed(1)
save <- function(table, name) {
  numbers <- sapply(table, is.double)
  table[numbers] <- lapply(table[numbers], signif, 7)
  write.csv(table, gzfile(paste0(name, ".csv.gz")), row.names = FALSE)
}
facts <- list()

# Fixed penalties: crossed keys, a pair key, and `near`, which is almost constant within `a`.
n <- 900
d <- data.frame(a = sample(30, n, TRUE), b = sample(12, n, TRUE), x = round(runif(n), 4),
                z = round(runif(n), 4), kind = sample(c("p", "q", "r"), n, TRUE))
d$near <- round(rnorm(30)[d$a] + rnorm(n, sd = 0.01), 4)
eta <- 0.6 * sin(5 * d$x) + 0.4 * d$near + rnorm(30, sd = 0.5)[d$a] + rnorm(12, sd = 0.4)[d$b] +
  0.3 * (d$kind == "q") + rnorm(12, sd = 0.3)[d$b] * d$z
labels <- list(
  gaussian = round(eta + rnorm(n, sd = 0.5), 4), bernoulli = rbinom(n, 1, plogis(eta)),
  poisson = rpois(n, exp(eta)), beta = round(rbeta(n, 20 * plogis(eta), 20 * plogis(-eta)), 6),
  gamma = round(rgamma(n, 4, 4 / exp(eta)), 6), negbin = rnbinom(n, mu = exp(eta + 1), size = 3),
  tweedie = round(rTweedie(exp(eta), 1.4, 1.2), 6), probit = rbinom(n, 1, pnorm(eta)))
families <- list(gaussian = gaussian(), bernoulli = binomial(), poisson = poisson(),
                 beta = betar(theta = 20), gamma = Gamma("log"), negbin = nb(theta = 3),
                 tweedie = Tweedie(1.4, link = "log"), probit = binomial("probit"))
e <- transform(d, a = factor(a), b = factor(b), ab = factor(paste(a, b)))
for (name in names(labels)) {
  e$y <- d[[name]] <- labels[[name]]
  fit <- gam(y ~ near + kind + s(x, bs = "ps", k = 10) + s(a, bs = "re") + s(b, bs = "re") +
               s(ab, bs = "re") + s(b, z, bs = "re"), data = e, family = families[[name]],
             sp = c(3, 2, 5, 20, 4), control = gam.control(scalePenalty = FALSE, epsilon = 1e-10))
  d[[paste0("fitted_", name)]] <- fitted(fit)
  if (name == "gaussian") {
    d$se_gaussian <- predict(fit, se.fit = TRUE)$se.fit
    facts$fixed <- c(scale = sqrt(fit$sig2), edf = sum(fit$edf))
  }
}
save(d, "fixed_penalties")

# Estimated variances on unbalanced crossed keys. `between` is constant within `a`.
n <- 4000
d <- data.frame(a = sample(200, n, TRUE, prob = rexp(200) + 0.2), b = sample(40, n, TRUE),
                x = round(rnorm(n), 3))
d$between <- round(rnorm(200), 3)[d$a]
eta <- 0.3 + 0.5 * d$x - 0.4 * d$between + rnorm(200, sd = 0.8)[d$a] + rnorm(40, sd = 0.5)[d$b]
d$gaussian <- round(eta + rnorm(n), 3)
d$bernoulli <- rbinom(n, 1, plogis(eta))
fits <- list(gaussian = lmer(gaussian ~ x + between + (1 | a) + (1 | b), d),
             bernoulli = glmer(bernoulli ~ x + between + (1 | a) + (1 | b), d, family = binomial))
for (name in names(fits)) {
  table <- coef(summary(fits[[name]]))
  facts[[name]] <- c(sd = sqrt(sapply(VarCorr(fits[[name]]), c)), estimate = unname(table[, 1]),
                     se = unname(table[, 2]), scale = sigma(fits[[name]]))
}
save(d, "crossed")

# Location and scale.
n <- 1500
d <- data.frame(x = round(runif(n), 4), z = round(runif(n), 4))
d$y <- round(sin(5 * d$x) + rnorm(n, sd = exp(-0.7 + 0.8 * cos(4 * d$z))), 4)
fit <- gam(list(y ~ s(x, bs = "ps"), ~ s(z, bs = "ps")), data = d, family = gaulss(b = 0))
save(transform(d, mean = fitted(fit)[, 1], scale = 1 / fitted(fit)[, 2]), "location_scale")

facts <- unlist(facts)
write.csv(data.frame(name = names(facts), value = signif(facts, 7)), "facts.csv", row.names = FALSE)
