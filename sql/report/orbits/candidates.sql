-- The sources that are not single, with the significance of whatever they have, the highest first.
-- A pair has none, since its harmonics are too strongly correlated.
SELECT * REPLACE (coalesce(
    significance, einstein_radius / einstein_radius_error,
    abs(perspective_velocity) / perspective_velocity_error,
    sqrt((variable_offset_ra / variable_offset_ra_error) ^ 2 + (variable_offset_dec / variable_offset_dec_error) ^ 2),
    greatest(accel_significance, deriv_accel_significance)) AS significance)
FROM catalogue WHERE solution_type NOT IN ('5p', '6p') AND status = 'ok'
ORDER BY significance DESC, source_id LIMIT {count}
