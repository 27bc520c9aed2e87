# mgcv's answers for hauls.csv, which is simulated. In this folder: Rscript answers.R
library(mgcv)
hauls <- read.csv("hauls.csv")
hauls$cell <- paste(hauls$year, hauls$area)
for (name in c("year", "vessel", "area", "cell")) hauls[[name]] <- factor(hauls[[name]])
positive <- hauls[hauls$kg > 0, ]
hauls$span <- diff(range(hauls$depth)) # mgcv's surfaces change a little with the unit

# Numbers at their means, a cycle and the areas averaged, and random effects at zero.
held <- expand.grid(
  hour = 0:199 * 24 / 200, area = levels(hauls$area), year = levels(hauls$year), effort = 1,
  depth = mean(hauls$depth), temp = mean(hauls$temp), vessel = hauls$vessel[1], span = hauls$span[1],
  cell = hauls$cell[1]
)
fit <- function(model, part, formula, family, rows = hauls) {
  knots <- list(hour = c(0, 24))
  found <- gam(formula, family, rows, method = "REML", knots = knots, control = list(scale.est = "pearson"))
  columns <- predict(found, held, type = "lpmatrix")
  columns[, grepl("vessel|cell", colnames(columns))] <- 0
  means <- rowsum(columns, held$year) / (nrow(held) / nlevels(held$year))
  data.frame(
    model, part, year = rownames(means), estimate = means %*% coef(found),
    se = sqrt(rowSums(means %*% found$Vp * means)), df = sum(found$edf), scale = found$sig2,
    shape = if (is.null(found$family$getTheta)) NA else found$family$getTheta(TRUE),
    log_likelihood = as.numeric(logLik(found))
  )
}
answers <- rbind(
  fit("tweedie factors", "count", kg ~ year + area + offset(log(effort)), tw()),
  fit("tweedie", "count", kg ~ year + s(depth) + s(hour, bs = "cc") + s(vessel, bs = "re") + offset(log(effort)), tw()),
  fit("gamma", "presence", kg > 0 ~ year + s(depth, bs = "cr", k = 6) + area + s(cell, bs = "re"), binomial),
  fit("gamma", "positive", kg ~ year + s(depth, bs = "cr", k = 6) + area + s(cell, bs = "re") + offset(log(effort)), Gamma("log"), positive),
  fit("lognormal", "presence", kg > 0 ~ year + area * temp + poly(depth, 2), binomial),
  fit("lognormal", "positive", log(kg) ~ year + area + s(depth, by = area), gaussian, positive),
  fit("negative binomial", "count", number ~ year + s(I(depth / span), I(temp / span), k = 15) + s(vessel, bs = "re") + s(cell, bs = "re"), nb()),
  fit("quasi-Poisson", "count", number ~ year * area + s(log(depth)), quasipoisson)
)
write.csv(format(answers, digits = 7), "answers.csv", row.names = FALSE, quote = FALSE)
