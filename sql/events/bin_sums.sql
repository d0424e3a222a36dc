-- One partition's weighted residuals and weights, by time bin and component (AL, ACP, ACF).
SELECT key, sum(weight * residual) AS v0, sum(weight) AS v1, count(*)::DOUBLE AS v2, sum(weight * is_clipped::INTEGER) AS v3
FROM binned_residuals
GROUP BY key
