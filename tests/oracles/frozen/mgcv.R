# Fits one model with mgcv: Rscript mgcv.R FAMILY FORMULA ROWS.csv POINTS.csv FIT.csv
suppressMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(given[3], stringsAsFactors = TRUE)
fit <- gam(as.formula(given[2]), eval(str2lang(given[1])), rows, weights = w, method = "REML")
at <- predict(fit, read.csv(given[4]), se.fit = TRUE)
write.csv(
  data.frame(
    eta = at$fit, error = at$se.fit, slope = coef(fit)[["z"]], slope_error = sqrt(vcov(fit)["z", "z"]),
    dispersion = fit$scale
  ),
  given[5], row.names = FALSE
)
