# Writes lme4_trial.json: a balanced cluster trial whose covariates are of whole clinics.
library(lme4)
set.seed(1)
clinic <- rep(1:24, each = 6)
rows <- data.frame(
  clinic = clinic,
  arm = clinic %% 2,
  size = round(rnorm(24), 2)[clinic],
  baseline = round(rnorm(24), 2)[clinic]
)
rows$y <- round(rows$arm + rows$baseline + rnorm(24, sd = 0.8)[clinic] + rnorm(144), 2)
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
fit <- lmer(y ~ arm + size + baseline + (1 | clinic), rows, control = exact)
listed <- function(x) paste0("[", paste(format(x, digits = 12, trim = TRUE), collapse = ", "), "]")
columns <- paste0('"', names(rows), '": ', sapply(rows, listed), collapse = ",\n")
cat(
  '{"lme4": "', format(packageVersion("lme4")), '",\n"variances": ',
  listed(as.data.frame(VarCorr(fit))$vcov), ',\n"rows": {', columns, "}}\n",
  sep = "", file = "lme4_trial.json"
)
