-- The catalogue of the models orbit and auto. An orbit takes twelve degrees of freedom, not five.
SELECT * EXCLUDE (orbit_freedom, orbit_gof) REPLACE (
           coalesce(sqrt(astrometric_chi2_al / orbit_freedom), uwe) AS uwe,
           coalesce(orbit_gof, astrometric_gof_al) AS astrometric_gof_al),
       coalesce(orbit_gof, astrometric_gof_al) AS gof
FROM (
    SELECT *, if(solution_type = 'orbit', astrometric_n_good_obs_al - 12, NULL) AS orbit_freedom,
           sqrt(4.5 * orbit_freedom) * (cbrt(astrometric_chi2_al / orbit_freedom) + 2 / (9 * orbit_freedom) - 1) AS orbit_gof
    FROM ({catalogue}) LEFT JOIN stored_orbits USING (source_id)
)
