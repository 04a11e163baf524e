# Writes the cases of the other thin-plate, spherical and trigonometric kernels.
suppressMessages({library(gss); library(jsonlite)})
save_case <- function(name, d, fit, at, ...) write_json(
  list(gss_version = as.character(packageVersion("gss")), data = d, basis_rows = fit$id.basis - 1,
       cv = fit$cv, pdf = dssden(fit, at), ...),
  paste0(name, ".json"), digits = I(8), auto_unbox = TRUE, dataframe = "columns")

set.seed(7); d <- data.frame(x = round(c(rnorm(200, 8, 2), rnorm(100, 18, 1.5)) %% 24, 4))
domain <- data.frame(x = c(0, 24))
fit <- ssden(~x, data = d, type = list(x = list("trig", c(0, 24))), domain = domain, seed = 1)
save_case("trigonometric", d, fit, d[1:60, , drop = FALSE])
fit <- ssden(~x, data = d, type = list(x = list("tp", 2)), domain = domain, seed = 1)
save_case("thin_line", d, fit, d[1:60, , drop = FALSE])

for (name in c("sphere", "thin_plate")) {
  case <- fromJSON(paste0(name, ".json")); x <- do.call(cbind, case$data)
  rule <- list(pt = data.frame(x = I(do.call(cbind, case$points))), wt = case$quadrature_weights)
  type <- list(x = list(if (name == "sphere") "sphere" else "tp", 3))
  fit <- ssden(~x, type = type, quad = rule, id.basis = case$basis_rows + 1)
  save_case(paste0(name, "_order_3"), name, fit, data.frame(x = I(x[1:60, ])))
}
