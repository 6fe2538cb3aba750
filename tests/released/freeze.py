"""Write the samples that hold later releases to this one. It never replaces any.

python tests/released/freeze.py
"""

import contextlib
import gzip
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(TESTS := Path(__file__).resolve().parents[1]))

from test_contract import surface

import ilq
from ilq._files.layout import FORMAT_VERSION
from ilq._stored import FORMAT
from ilq_solvers import solve
from test_manual import PAGES, blocks

A, B, Q = np.array([[0, 1], [-1, -0.2]]), np.array([[0.0], [1]]), np.diag([1.0, 2])
T, NAMES = np.linspace(0, 2, 21), {"states": ["angle θ", "rate"], "inputs": ["torque"]}


def of_gains():
    """One result for each kind of plant, all designed with Q."""
    random, pages = np.random.default_rng(0), [A, 2 * A, 3 * A]

    def fitted(A, t, **kind):
        K = ilq.ilq_forward(A, B, Q, None if t is None else Q, t, **kind).K
        known = {"F": "diag"} if t is not None else {}
        noisy = K + 1e-3 * random.normal(size=K.shape)
        return ilq.ilq_fit(A, B, noisy, t, Q="diag", sigma=1e-3, **known, **kind, **NAMES)

    K, double = ilq.ilq_forward(A, B, Q).K, np.eye(2, k=1)
    return {
        "function": fitted(lambda s: (1 + s / 4) * A, T),
        "pages": fitted([(1 + s / 4) * A for s in T], T),
        "discrete pages": fitted([np.eye(2) + (0.1 + s / 40) * A for s in T[:-1]], T, dt=0.1),
        "schedule": fitted(pages, None, horizon="infinite"),
        "discount": fitted(A, T, discount=0.8),
        "hold": fitted(A, T, hold=0.1),
        "rounded": ilq.ilq_space(A, B, K.round(3), Q="diag", decimals=3, **NAMES),
        "rounded verdict": ilq.ilq_exist(A, B, K.round(3), Q="diag", decimals=3),
        "marginal": ilq.ilq_space(double, B, [0, 2**0.5], Q="diag"),
    }


def of_motion():
    """One fit for each model and task, to trials under Q."""
    random, Ad, Bd = np.random.default_rng(0), np.eye(2) + 0.1 * A, 0.1 * B
    K, options = ilq.ilq_forward(Ad, Bd, Q, dt=0.1).K, {"Q": "diag", "dt": 0.1, "horizon": "infinite"}

    def learnt(rest=(0, 0), most=np.inf, push=0.0, **task):
        x, u, rest = [random.normal(size=(2, 6)) * 2], [], np.array(rest)[:, None]
        for _ in T[1:]:
            u.append(np.clip(rest[0] - K @ (x[-1] - rest), -most, most))
            x.append(Ad @ x[-1] + Bd @ u[-1] + push * random.normal(size=x[0].shape))
        x, u = (np.stack(series, -1) for series in (x, u))
        x, u = (series + 1e-3 * random.normal(size=series.shape) for series in (x, u))
        return ilq.ilq_learn(Ad, Bd, x, T, u, **options, **task)

    # A constant reference at the origin asks for the plain optimum.
    motion = ilq.ilq_simulate(A, B, ilq.ilq_forward(A, B, Q, Q, T).K, T, random.normal(size=(2, 6)))
    seen = motion.x + 1e-3 * random.normal(size=motion.x.shape)
    return {
        "kalman": learnt(push=1e-2, model="kalman"),
        "free goal": learnt((1, 0), goal="free"),
        "nominal": learnt((1, 0), nominal=([1, 0], 1), model="policy"),
        "limit": learnt(most=1.5, u_max=1.5),
        "reference": ilq.ilq_learn(A, B, seen, T, Q="diag", F="diag", reference=np.zeros((2, len(T)))),
    }


def others(fit):
    """What files and the solvers' layer give."""
    with tempfile.TemporaryDirectory() as folder:
        texts = {"plant.m": "A = [0 1; 0 0];\nB = [0; 1];\n", "gain.txt": "K =\n\n    1.0000    1.7321\n"}
        texts["log.csv"] = "t,x1,x2\n0,1,0\n1,0.5,-0.4\n"
        for name, text in texts.items():
            Path(folder, name).write_text(text)
        with contextlib.chdir(folder):
            workspace = ilq.ilq_load(*texts)
    problem = fit.solves[0].problem
    return {"workspace": workspace, "problem": problem, "solution": solve(problem)}


def answers(result):
    """What a result works out on demand, which a later release must work out alike."""
    if isinstance(result, ilq.Existence):
        return {"P": result.P}
    ends = result.confidence() if isinstance(result, ilq.Fit) else result.bounds()
    found = {"P": result.P, "lower": ends.lower.Q, "upper": ends.upper.Q}
    if isinstance(result, ilq.Fit) and not (result.t is None and result.K.ndim > 2):
        found["motion"] = result.predict([1, 0]).x
    return found


def write(path, data):
    with path.open("xb") as file:
        file.write(gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)


def main():
    warnings.simplefilter("ignore", ilq.IlqWarning)
    version, results = ilq.__version__, of_gains() | of_motion()
    whole = {"results": results, "answers": {name: answers(result) for name, result in results.items()}}
    write(
        TESTS / f"format{FORMAT}/results-{version}.pickle.gz", pickle.dumps(whole | others(results["pages"]))
    )
    for suffix in ("mat", "npz", "json"):
        ilq.ilq_save(
            TESTS / f"format{FORMAT_VERSION}/results-{version}.{suffix}",
            {name.replace(" ", "_"): results[name] for name in ("hold", "rounded", "free goal")},
        )
    names = "".join(f"{name}: {description}\n" for name, description in surface().items())
    write(TESTS / f"released/contract-{version}.txt", names.encode())
    root = TESTS.parent
    code = {page: "\n".join(blocks(page, "python")) for page in PAGES}
    code |= {script: script.read_text("utf-8") for script in sorted(root.glob("examples/*.py"))}
    scripts = {path.relative_to(root).as_posix(): text for path, text in code.items() if text}
    write(TESTS / f"released/samples-{version}.json.gz", json.dumps({"python": scripts}).encode())


if __name__ == "__main__":
    main()
