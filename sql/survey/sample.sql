-- The stars of a survey. The condition may end in a comment.
SELECT source_id, status = 'ok' AS is_solved, parallax, parallax_error, pmra, pmdec,
       COLUMNS('^(radial_velocity|solution_type|n_parameters)$')
FROM catalogue
WHERE ({condition}
)
ORDER BY source_id
