"""The global solution of a forecast: total errors, and the biases that injected effects leave.

The observation equations are linear about the truth. A row stands for a run of one transit's CCDs in one
direction, which is short beside the knot interval; the rows are a transit table, made without a pass. With
e the rows' errors, D their derivatives by the sources and A by the attitude and the calibration,

    S y = A'W (e - D s(e)),      x = s(e - A y),      s(e) = (D'WD)^-1 D'W e for each source.

A bias is the x of an effect's offsets. Total errors follow from random e, as in ``analysis.covariance``.
"""
