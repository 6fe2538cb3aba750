"""Problems keep their meaning on the way to and from other programs' formats."""

import math

import numpy as np
import pytest

from ilq_solvers import (
    Cones,
    ConicProblem,
    FormatError,
    conformance,
    read_sdpa,
    smat,
    solve,
    write_cbf,
    write_sdpa,
)

# Minimise x₁ + x₂/2 with x₂ ≥ 1, and x₁I − [[2, 1, 0], [1, 2, 0], [0, 0, x₂]] ⪰ 0: the optimum is 3.5.
SAMPLE = """\
" An eigenvalue bound
* with a second comment
2 = mDIM
2 = nBLOCK
(3, -1) = bLOCKsTRUCT
{1, 0.5}
0 1 1 1 2
0 1 1 2 1.0D+00
0 1 2 2 2.
0 2 1 1 1
1 1 1 1 1
1 1 2 2 +1
1 1 3 3 1e0

2 1 3 3 -1
2 2 1 1 1
"""


def case(name):
    return conformance._CASES[name]()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_reading_as_people_save_it(tmp_path, encoding, newline):
    path = tmp_path / "bound.dat-s"
    path.write_text(SAMPLE.replace("second", "café").replace(" 1 1 ", "\t1 1 "), encoding, newline=newline)
    problem = read_sdpa(path)
    assert (problem.name, problem.cones) == ("bound", Cones(nonneg=1, psd=(3,)))
    slack = problem.b - problem.A @ np.array([10.0, 4.0])
    assert slack[0] == 3
    np.testing.assert_allclose(smat(slack[1:]), [[8, -1, 0], [-1, 8, 0], [0, 0, 6]])
    assert solve(problem).objective == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (3, "two", "number of variables"),
        (3, "-2", "whole number from 1"),
        (3, "99999999999999", "max_size"),
        (4, "2000000000", "max_size"),
        (5, "3", "block sizes, 2 on this line, got 1"),
        (5, "3 0", "got 0"),
        (5, "1000000 -1", "max_size"),
        (5, "1e300 -1", "max_size"),
        (6, "1", "costs"),
        (6, "1 0,5", "costs"),
        (6, "1 1e999", "finite"),
        (7, "0 1 1 1", "five numbers"),
        (7, "0 1 1 1 2,5", "five numbers"),
        (7, "0 1 1 1 nan", "finite"),
        (7, "3 1 1 1 2", "matrix must be a whole number from 0 to 2"),
        (7, "0 0 1 1 2", "block must be"),
        (7, "0 1 4 1 2", "from 1 to 3"),
        (7, "0 1 1.5 1 2", "whole number"),
        (9, "0 1 2 1 1", "line 8 gave this entry"),
        (14, "*INTEGER", "non-convex"),
        pytest.param(7, "0 " * 200_000, "too long", id="long"),
        (1, "\0\1\2", "binary"),
    ],
)
def test_a_malformed_file_gives_its_line(tmp_path, line, text, message):
    lines = SAMPLE.splitlines()
    lines[line - 1] = text
    (tmp_path / "bad").write_text("\n".join(lines))
    with pytest.raises(FormatError, match=f"line {line}: .*{message}") as caught:
        read_sdpa(tmp_path / "bad")
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize("kept", range(7))
def test_a_file_that_ends_early(tmp_path, kept):
    (tmp_path / "short").write_text("".join(SAMPLE.splitlines(keepends=True)[:kept]))
    with pytest.raises(FormatError, match=f"line {kept + 1}: the file ends"):
        read_sdpa(tmp_path / "short")


def test_an_entry_off_a_diagonal_block_and_too_many_entries(tmp_path):
    (tmp_path / "a").write_text("1\n1\n-2\n1\n1 1 1 2 1\n")
    with pytest.raises(FormatError, match="line 5: block 1 is diagonal"):
        read_sdpa(tmp_path / "a")
    (tmp_path / "b").write_text(SAMPLE)
    with pytest.raises(FormatError, match="line 15: the entries exceed"):
        read_sdpa(tmp_path / "b", max_size=7)


@pytest.mark.parametrize("name", conformance.CASES)
def test_the_optimum_survives_sdpa(tmp_path, solver, name):
    truth = case(name)
    write_sdpa(truth.problem, tmp_path / "p.dat-s")
    solution = solve(read_sdpa(tmp_path / "p.dat-s"), solver)
    assert solution.status == truth.status
    assert solution.objective == pytest.approx(truth.objective, abs=1e-5)
    if truth.x is not None:
        np.testing.assert_allclose(solution.x[: len(truth.x)], truth.x, atol=2e-3)


@pytest.mark.parametrize("offset", [-3.0, 0.0, 3.0])
def test_an_offset_and_an_awkward_name_survive(tmp_path, offset):
    write_sdpa(ConicProblem([1], [[-1]], [-1], Cones(nonneg=1), None, offset, "θ\n1 2"), tmp_path / "p")
    assert solve(read_sdpa(tmp_path / "p")).objective == pytest.approx(1 + offset)


def test_writing_loses_no_digits(tmp_path, data):
    original = read_sdpa(data / "sdplib" / "truss3.dat-s")
    write_sdpa(original, tmp_path / "p")
    again = read_sdpa(tmp_path / "p")
    assert again.cones == original.cones
    np.testing.assert_array_equal(again.c, original.c)
    np.testing.assert_allclose(again.A.toarray(), original.A.toarray(), rtol=4e-16)
    np.testing.assert_allclose(again.b, original.b, rtol=4e-16)


def read_with_mosek(path):
    """Return the problem that MOSEK's own reader, which needs no licence, finds in a file."""
    mosek = pytest.importorskip("mosek")
    kinds = mosek.domaintype
    with mosek.Task() as task:
        task.readdata(str(path))
        size = task.getnumvar()
        assert (task.getnumcon(), task.getnumbarvar()) == (0, 0)
        assert task.getobjsense() == mosek.objsense.minimize
        assert all(key == mosek.boundkey.fr for key in task.getvarboundslice(0, size)[0])
        rows, columns, values = task.getaccftrip()
        F = np.zeros((task.getaccntot(), size))
        F[rows, columns] = values
        g = np.array(task.getaccgvector()) - [b for acc in range(task.getnumacc()) for b in task.getaccb(acc)]
        spans, start = (
            {kinds.rzero: [], kinds.rplus: [], kinds.quadratic_cone: [], kinds.svec_psd_cone: []},
            0,
        )
        for acc in range(task.getnumacc()):
            spans[task.getdomaintype(task.getaccdomain(acc))].append(
                range(start, start := start + task.getaccn(acc))
            )
        order = [row for group in spans.values() for span in group for row in span]
        zero, nonneg, soc, psd = ([len(span) for span in group] for group in spans.values())
        cones = Cones(sum(zero), sum(nonneg), soc, [math.isqrt(2 * rows) for rows in psd])
        return ConicProblem(task.getc(), -F[order], g[order], cones, offset=task.getcfix())


@pytest.mark.parametrize("name", conformance.CASES)
def test_mosek_reads_the_same_optimum_from_cbf(tmp_path, name):
    truth = case(name)
    write_cbf(truth.problem, tmp_path / "p.cbf")
    solution = solve(read_with_mosek(tmp_path / "p.cbf"), "clarabel")
    assert solution.status == truth.status
    assert solution.objective == pytest.approx(truth.objective, abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_mosek_reads_sparse_blocks_entry_for_entry(tmp_path, seed):
    rng, cones = np.random.default_rng(seed), Cones(1, 1, (2,), (2, 2, 3, 2, 2))
    data = rng.normal(size=(cones.rows, 3)) * (rng.random((cones.rows, 3)) < 0.2)
    write_cbf(ConicProblem([1, 2], data[:, :2], data[:, 2], cones), tmp_path / "p.cbf")
    problem = read_with_mosek(tmp_path / "p.cbf")
    assert problem.cones == cones
    np.testing.assert_allclose(np.c_[problem.A.toarray(), problem.b], data, rtol=1e-14)


@pytest.mark.parametrize("write", [write_sdpa, write_cbf])
def test_swapped_arguments_are_named(tmp_path, write):
    with pytest.raises(TypeError, match="problem must be a ConicProblem"):
        write(tmp_path / "p", case("lp").problem)
