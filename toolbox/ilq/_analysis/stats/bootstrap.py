"""The bootstrap: the fit repeated on its own prediction plus fresh noise."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.space.member import shown_member
from ilq._analysis.stats.evidence import Evidence
from ilq._arrays import Index
from ilq._errors import SolverError
from ilq._lq.cost import Cost
from ilq._weights.selection import Selection
from ilq_solvers.parallel import ordered_map

# Each task carries the data, so that an executor is sent several replicates at a time.
MAX_TASKS = 100
FEWEST_CLUSTERS = 10  # Fewer trials, resampled whole, give too few distinct replicates.


def replicates(
    evidence: Evidence,
    selection: Selection,
    count: int,
    random: np.random.Generator,
    executor: Executor | None,
    progress: bool | None,
) -> tuple[list[Cost], tuple[str, ...]]:
    """The refitted costs, and caveats. Each has its own seed, so the executor does not matter."""
    best, notes = evidence.best, list(evidence.notes)
    session = replace(best.session, solves=[])
    gaussian = evidence.clusters is None and (evidence.given or evidence.squares is not None)
    refit = _Refit(replace(best, session=session), selection, evidence.level, gaussian, evidence.clusters)
    seeds = random.integers(2**63, size=count)
    tasks = np.array_split(seeds, min(count, MAX_TASKS))
    done = ordered_map(refit, tasks, executor=executor, progress=progress, label="bootstrap")
    costs = [cost for part in done.results.values() for cost in part if cost is not None]
    error = next(iter(done.errors.values()), None)
    if not costs and done.interrupted:
        raise KeyboardInterrupt
    if not costs:
        raise SolverError(f"No replicate of the bootstrap could be fitted ({error!r}).") from error
    if len(costs) < count:
        why = "it was interrupted" if done.interrupted else repr(error) if error else "the others failed"
        notes.append(f"The bootstrap has only {len(costs)} of its {count} replicates: {why}.")
    if best.weak.size:
        notes.append(
            "Replicates start from the fit and need not move along the undetermined directions, so their "
            "spread understates the doubt; use confidence()."
        )
    if evidence.clusters is not None and evidence.clusters[-1] + 1 < FEWEST_CLUSTERS:
        notes.append("The residuals are correlated, and under ten trials are too few to resample whole.")
    return costs, tuple(notes)


@dataclass(frozen=True, eq=False)
class _Refit:
    """Noise is Gaussian at ``level``, or else the residuals with random signs, one for each cluster."""

    best: Equivalents
    selection: Selection
    level: float
    gaussian: bool
    clusters: Index | None

    def __call__(self, seeds: Index) -> list[Cost | None]:
        return [self._one(np.random.default_rng(seed)) for seed in seeds]

    def _one(self, random: np.random.Generator) -> Cost | None:
        best, misfit = self.best, self.best.point.misfit
        if self.gaussian or not best.point.size:
            noise = self.level * random.standard_normal(misfit.shape)
        elif self.clusters is not None:
            noise = misfit * random.choice([-1, 1], self.clusters[-1] + 1)[self.clusters, None]
        else:
            # A fit shrinks its residuals, so they are scaled back up to the noise.
            noise = misfit * random.choice([-1, 1], misfit.shape)
            noise *= self.level * np.sqrt(np.count_nonzero(misfit)) / best.point.size
        model = best.model.resampled(best.point, noise)
        if (start := model.evaluate(best.point.theta)) is None:
            return None
        session = best.session.fork()
        model, found = model.improved(start, session)
        space = Equivalents(model, found.point, session, best.noise)
        try:
            return model.params.user_cost(shown_member(space, self.selection)[0].theta)
        except SolverError:
            return None
