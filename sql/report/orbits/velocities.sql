-- One source's radial velocities, by instrument and by the star whose lines they are from.
SELECT instrument, component, list(obs_time_rv) AS days, list(residual) AS residual, list(radial_velocity_error) AS error
FROM epoch_rv WHERE source_id = {source_id}
GROUP BY ALL ORDER BY ALL
