-- For each row of a table like the catalogue, whether it is a candidate. The condition may end in a comment.
SELECT coalesce(solution_type = 'orbit' AND ({condition}
), false) AS is_candidate
FROM {rows} AS catalogue
ORDER BY {order}
