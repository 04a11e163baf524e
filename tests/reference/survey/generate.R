# Writes synthetic.json, by running R's survey as a black box. Run from this folder: Rscript generate.R
suppressMessages({library(survey); library(jsonlite)})
set.seed(3)
# Cluster labels recur across strata; the last stratum is one cluster, drawn with certainty.
drawn <- c(6, 9, 12, 4, 1); population <- c(10, 200, 15, 40, 1)
d <- do.call(rbind, lapply(1:5, function(h) do.call(rbind, lapply(seq_len(drawn[h]), function(k) {
  n <- sample(12:25, 1)
  data.frame(stratum = h, cluster = k, population = population[h], g = rbinom(n, 1, 0.4),
             w = round(population[h] / drawn[h] * runif(n, 1, 3), 2), part = k %% 3 > 0 & runif(n) < 0.8,
             y = round(rlnorm(n, 3 + 0.1 * h + rnorm(1, 0, 0.2), 0.4), 1))
}))))
pair <- function(x) list(estimate = unname(coef(x)), se = unname(c(SE(x))))
case <- function(design) list(
  mean = pair(svyby(~y, ~g, design, svymean)), share = pair(svyby(~I(1 * (y <= 25)), ~g, design, svymean)),
  gap = pair(svycontrast(svyby(~I(1 * (y <= 25)), ~g, design, svymean, covmat = TRUE), c(-1, 1))), df = degf(design))
staged <- svydesign(~cluster, strata = ~stratum, weights = ~w, fpc = ~population, data = d, nest = TRUE)
implied <- svydesign(~cluster, strata = ~stratum, fpc = ~population, data = d, nest = TRUE)
boot <- as.svrepdesign(staged, "bootstrap", replicates = 20)
write_json(list(
  version = as.character(packageVersion("survey")), data = d,
  replicates = round(weights(boot, "analysis"), 4), scale = boot$scale * boot$rscales,
  staged = case(staged), subpopulation = case(subset(staged, part)), implied = case(implied), bootstrap = case(boot)),
  "synthetic.json", digits = I(7), auto_unbox = TRUE, dataframe = "columns")
