-- One source's radial velocities less their zero points, by instrument.
SELECT instrument, list(obs_time_rv) AS days, list(radial_velocity - zero_point) AS km_s,
       list(radial_velocity_error) AS error
FROM epoch_rv WHERE source_id = {source_id}
GROUP BY instrument ORDER BY instrument
