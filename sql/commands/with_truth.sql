-- A simulation's catalogue, with the truth beside it.
SELECT c.ra, c.dec, parallax, pmra, pmdec, ra_error, dec_error, parallax_error, pmra_error, pmdec_error,
       c.phot_g_mean_mag, true_ra, true_dec, true_parallax, true_pmra, true_pmdec
FROM catalogue c JOIN errors USING (source_id)
ORDER BY source_id
