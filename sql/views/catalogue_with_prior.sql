-- The catalogue of a solution that is joint with a prior.
FROM ({catalogue}) LEFT JOIN (SELECT source_id, prior_chi2, prior_dof FROM stored_fits) USING (source_id)
