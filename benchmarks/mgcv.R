# Arguments: a table, gam or bam, a family, a formula, and a table of one row for each year.
# Prints the CPU seconds, then each row's prediction and its SE on the link scale, without random
# effects.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(arguments[1], stringsAsFactors = TRUE)
held <- read.csv(arguments[5])
samples$year <- factor(samples$year)
family <- list(tweedie = tw(), presence = binomial(), positive = Gamma("log"))
family <- family[[arguments[3]]]
formula <- as.formula(arguments[4])
seconds <- system.time(
  fit <- if (arguments[2] == "bam") bam(formula, family, samples, discrete = TRUE)
  else gam(formula, family, samples, method = "REML")
)
random <- unlist(lapply(fit$smooth, function(s) if (inherits(s, "random.effect")) s$label))
held$year <- factor(held$year)
found <- predict(fit, held, se.fit = TRUE, exclude = random)
cat(sum(seconds[1:2]), found$fit, found$se.fit)
