# lme4's fits to the simulated groups.csv. From the project's root: Rscript tests/data/lme4.R
library(lme4)

sales <- read.csv("tests/data/groups.csv")
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
numbers <- function(values) paste0("[", paste(format(values, digits = 12), collapse = ", "), "]")

answers <- function(reml) {
  fit <- lmer(price ~ size + (1 | ward) + (1 | plan), sales, REML = reml, control = control)
  wards <- subset(as.data.frame(ranef(fit)), grpvar == "ward")
  sprintf(
    '{"log_likelihood": %.10f,\n  "coef": %s,\n  "variances": %s,\n  "ward_means": %s,\n  "ward_stds": %s}',
    logLik(fit), numbers(fixef(fit)),
    numbers(c(sigma(fit)^2, VarCorr(fit)$ward, VarCorr(fit)$plan)),
    numbers(wards$condval), numbers(wards$condsd)
  )
}
writeLines(sprintf('{"ml": %s,\n "reml": %s}', answers(FALSE), answers(TRUE)), "tests/data/lme4.json")
