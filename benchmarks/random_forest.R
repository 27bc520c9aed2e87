# Arguments: samples.csv, trees, cores, covariates. Prints the seconds, then the first fold's votes.
suppressMessages(library(randomForest))
arguments <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(arguments[1])
cores <- as.integer(arguments[3])
covariates <- arguments[-(1:3)]
training <- samples[samples$fold != 1, ]
presence <- factor(training$response > 0)
draws <- min(table(presence), 10000)

grow <- function(seed) {
  set.seed(seed)
  seconds <- system.time(forest <- randomForest(
    training[covariates], presence,
    ntree = ceiling(as.integer(arguments[2]) / cores), mtry = 4, sampsize = c(draws, draws)
  ))[["elapsed"]]
  votes <- predict(forest, samples[samples$fold == 1, covariates], "vote", norm.votes = FALSE)
  list(seconds = seconds, votes = votes[, "TRUE"])
}
parts <- parallel::mclapply(seq_len(cores), grow, mc.cores = cores)
cat(max(sapply(parts, `[[`, "seconds")), rowSums(sapply(parts, `[[`, "votes")))
