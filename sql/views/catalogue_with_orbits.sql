-- The catalogue of the models orbit and auto. An orbit or a rival takes more degrees of freedom than five.
SELECT * EXCLUDE (orbit_freedom, orbit_gof, stored_terms, stored_rv_residuals) REPLACE (
           coalesce(sqrt(astrometric_chi2_al / orbit_freedom), uwe) AS uwe,
           coalesce(orbit_gof, astrometric_gof_al) AS astrometric_gof_al),
       coalesce(orbit_gof, astrometric_gof_al) AS gof
FROM (
    SELECT *, astrometric_n_good_obs_al - n_parameters AS orbit_freedom,
           sqrt(4.5 * orbit_freedom) * (cbrt(astrometric_chi2_al / orbit_freedom) + 2 / (9 * orbit_freedom) - 1) AS orbit_gof
    FROM ({catalogue}) LEFT JOIN stored_orbits USING (source_id)
)
