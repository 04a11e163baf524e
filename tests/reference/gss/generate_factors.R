# Writes the cases with factors, three variables and skip.iter, by running gss as a black box.
# Run from this folder: Rscript generate_factors.R
suppressMessages({library(gss); library(jsonlite)})
save_case <- function(name, formula, fit, data, ...) write_json(
  list(gss_version = as.character(packageVersion("gss")), formula = formula, data = data,
       basis_rows = fit$id.basis - 1, cv = fit$cv, pdf = dssden(fit, head(data, 60)), ...),
  paste0(name, ".json"), digits = I(10), auto_unbox = TRUE, dataframe = "columns")

set.seed(11); g <- sample(4, 400, TRUE, c(.4, .3, .2, .1))
d <- data.frame(x = round(rnorm(400, c(0, .5, 1.5, 1)[g], c(1, .6, .8, 1.3)[g]), 4), g = factor(letters[g]))
save_case("nominal", "~ x * C(g)", ssden(~x * g, data = d, seed = 1), d)
d$g <- ordered(d$g)
save_case("ordinal", "~ x * C(g)", ssden(~x * g, data = d, seed = 1), d, kernels = list(g = "ordinal"))

set.seed(12); a <- rbeta(400, 3, 3)
d <- round(data.frame(a, b = rbeta(400, 2 + 4 * a, 4), c = rbeta(400, 4, 2 + 4 * a)), 4)
save_case("three_variables", "~ a * b + a * c", ssden(~a * b + a * c, data = d, seed = 1, qdsz.depth = 16), d)
d <- d[1:2]
save_case("skip_iter", "~ a * b", ssden(~a * b, data = d, seed = 1, skip.iter = TRUE), d, skip_iter = TRUE)

set.seed(13); d <- data.frame(x = round(rnorm(300, 22, 4) %% 24, 4))
save_case("linear_periodic", "~ x", ssden(~x, data = d, type = list(x = "linear.per"), domain = list(x = c(0, 24)), seed = 1),
          d, kernels = list(x = "linear_periodic"), domain = list(x = c(0, 24)))
