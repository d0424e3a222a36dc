"""The blocks of the preconditioner: the attitude, its coarse correction, and the terms."""
