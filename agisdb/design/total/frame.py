"""The frame that a solve would give a forecast's sources."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...analysis.covariance.alignment import Alignment, null_vectors
from ...analysis.frame.fit import fit_frame
from ...analysis.frame.held import held_part, reference_information
from ...models.catalogue_columns import PARAMETERS, stated, with_floats
from ...models.sources import columns_of, moved, state_of
from ...simulator.plan import reference_of
from ...simulator.recipe import Recipe
from ...udfs.support.jit import Floats, Singles
from .system import Part


def held_by_priors(recipe: Recipe, parts: Sequence[Part], of_prior: Floats) -> Floats:
    """The projection on the turns that priors with this information hold."""
    if not of_prior.any():
        return of_prior
    partitions = [part.sources for part in parts]
    weights = np.concatenate([np.einsum("nii->n", (p.normals - p.information)[:, :2, :2]) for p in parts])
    reference, mission = reference_of(recipe, partitions, exact=True), recipe.settings.mission
    return held_part(
        of_prior, reference_information(pa.concat_tables(partitions), weights, reference, mission)
    )


class CatalogueFrame:
    def __init__(
        self, recipe: Recipe, partitions: Sequence[pa.Table], formal: pa.Table, free: Floats
    ) -> None:
        """``free`` projects on the turns that no prior holds."""
        sources, is_solved = pa.concat_tables(partitions), stated(formal, "parallax_error")
        self._epoch, null = recipe.settings.mission.ref_epoch, null_vectors(sources)
        self._reference = reference_of(recipe, partitions, exact=True)
        known = [] if self._reference is None else self._reference["source_id"]
        self._rows = np.flatnonzero(is_solved & np.isin(sources["source_id"], known))
        truth = {name: sources[name].to_numpy() for name in PARAMETERS}
        self._catalogue = with_floats(formal, truth).take(self._rows)
        gram = np.tensordot(null * is_solved[:, None], null, ((1, 2), (1, 2)))
        alignment = Alignment.fixed_by(self._catalogue, self._reference, self._epoch, lambda: gram).within(
            free
        )
        self._frame = alignment.frame_of(sources["source_id"], null, is_solved)
        self._of_reference, self._free = alignment.reference_covariance, free

    def variances(self, formal: Floats) -> Floats:
        """Of each source's own errors, [source, 5], given their covariances."""
        return self._frame.variances(formal, self._frame.covariance(formal) + self._of_reference)

    def of_draws(self, draws: Singles) -> Singles:
        return self._frame.aligned(draws)

    def of_own_errors(self, errors: Floats, rng: np.random.Generator) -> Floats:
        """One draw of the sources' own errors, with the turn that a draw of the reference's errors gives."""
        sizes, axes = np.linalg.eigh(self._of_reference)
        turn = axes @ (np.sqrt(np.maximum(sizes, 0.0)) * rng.standard_normal(6))
        return self._frame.aligned(errors[:, None].copy())[:, 0] + np.tensordot(turn, self._frame.null, 1)

    def of_bias(self, bias: Floats) -> Floats:
        """A bias may be many errors, which the frame rotator would downweight, so the rotator is asked."""
        bias = self._frame.aligned(np.array(bias, float)[:, None])[:, 0]
        if self._reference is None or not len(self._rows):
            return bias
        biased = columns_of(moved(state_of(self._catalogue), bias[self._rows]))
        catalogue = with_floats(self._catalogue, {name: biased[name] for name in PARAMETERS})
        turn = fit_frame(catalogue, self._reference, self._epoch).rotation
        return bias + np.tensordot(
            self._free @ [*turn.orientation_mas, *turn.spin_mas_yr], self._frame.null, 1
        )
