-- The sources with the most significant orbits.
FROM catalogue WHERE solution_type = 'orbit' AND status = 'ok' ORDER BY significance DESC, source_id LIMIT {count}
