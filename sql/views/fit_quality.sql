-- Each source's uncertainties and goodness of fit, under the archive's names.
-- Element (j, k) of a covariance, counted from 0 with j <= k, is covariance[k (k + 1) / 2 + j + 1].
SELECT
    source_id,
    sqrt(covariance[1]) AS ra_error,
    sqrt(covariance[3]) AS dec_error,
    sqrt(covariance[6]) AS parallax_error,
    sqrt(covariance[10]) AS pmra_error,
    sqrt(covariance[15]) AS pmdec_error,
    covariance[2] / sqrt(covariance[1] * covariance[3]) AS ra_dec_corr,
    covariance[4] / sqrt(covariance[1] * covariance[6]) AS ra_parallax_corr,
    covariance[7] / sqrt(covariance[1] * covariance[10]) AS ra_pmra_corr,
    covariance[11] / sqrt(covariance[1] * covariance[15]) AS ra_pmdec_corr,
    covariance[5] / sqrt(covariance[3] * covariance[6]) AS dec_parallax_corr,
    covariance[8] / sqrt(covariance[3] * covariance[10]) AS dec_pmra_corr,
    covariance[12] / sqrt(covariance[3] * covariance[15]) AS dec_pmdec_corr,
    covariance[9] / sqrt(covariance[6] * covariance[10]) AS parallax_pmra_corr,
    covariance[13] / sqrt(covariance[6] * covariance[15]) AS parallax_pmdec_corr,
    covariance[14] / sqrt(covariance[10] * covariance[15]) AS pmra_pmdec_corr,
    n_obs_al AS astrometric_n_obs_al,
    n_obs_ac AS astrometric_n_obs_ac,
    n_good_obs_al AS astrometric_n_good_obs_al,
    if(solved, chi2_al, NULL) AS astrometric_chi2_al,
    sqrt(4.5 * freedom) * (cbrt(chi2_al / freedom) + 2 / (9 * freedom) - 1) AS astrometric_gof_al,
    if(solved, sqrt(excess_variance), NULL) AS astrometric_excess_noise,
    if(solved, greatest(excess_noise_sig, 0), NULL) AS astrometric_excess_noise_sig,
    mean_weight AS astrometric_weight_al,
    visibility_periods AS visibility_periods_used,
    sqrt(chi2_al / freedom) AS uwe,
    ['ok', 'not solved', 'too few transits', 'too few observations', 'singular', 'search failed'][status + 1] AS status
FROM (
    SELECT *, status = 0 AS solved,
           -- A colour that no observation depends on takes no degree of freedom.
           (len(covariance) = 21 AND covariance[16:20] = [0, 0, 0, 0, 0])::INTEGER AS idle,
           if(solved, n_good_obs_al - floor(sqrt(2 * len(covariance))) + idle, NULL) AS freedom
    FROM stored_fits
)
