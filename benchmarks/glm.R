# Arguments: trips.csv, and the terms of each part. Prints the seconds, then the two deviances.
arguments <- commandArgs(trailingOnly = TRUE)
trips <- read.csv(arguments[1])
for (name in setdiff(names(trips), "catch")) trips[[name]] <- factor(trips[[name]])
seconds <- system.time({
  presence <- glm(as.formula(paste("catch > 0 ~", arguments[2])), binomial, trips)
  positive <- glm(as.formula(paste("catch ~", arguments[3])), Gamma("log"), trips[trips$catch > 0, ])
})[["elapsed"]]
cat(seconds, sprintf("%.6f", c(deviance(presence), deviance(positive))))
