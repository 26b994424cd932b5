"""Small problems with price terms and many ties, and their outcomes from all pairs of vertices."""

import itertools

import numpy as np
from scipy import sparse

import jaxbilevel as jb

TERMS = ("C", "Q", "R", "d_price")


def small_problem(seed, terms=TERMS, scenarios=12):
    """Integer data, so that tied costs and degenerate vertices are the rule."""
    random = np.random.default_rng(seed)

    def small(*shape):
        return random.integers(-1, 2, shape).astype(float)

    nx, ny, m, m_eq = 2, 4, 2, 1
    fields = {"A": small(m, nx), "B": small(m, ny), "A_eq": small(m_eq, nx)}
    fields["B_eq"] = small(m_eq, ny)
    if seed % 5 == 4:
        fields["B"][1] = fields["B"][0]
    prices = {"C": small(ny, nx), "Q": small(nx, ny), "R": small(m + m_eq, ny)}
    prices["d_price"] = small(m + m_eq)
    x = random.integers(0, 3, nx).astype(float)
    if seed % 3 == 2:
        fields |= {"A_leader": small(1, nx), "B_leader": [[1.0, *small(ny - 1)]]}
        fields["b_leader"] = fields["A_leader"] @ x + 1.5
    problem = jb.Problem(
        d_x=small(nx),
        d_y=small(ny),
        b=np.zeros(m),
        b_eq=np.zeros(m_eq),
        x_bounds=(-1, 3),
        y_bounds=(0, 2),
        sense=str(random.choice(["min", "max"])),
        follower_sense=str(random.choice(["min", "max"])),
        **fields,
        **{term: prices[term] for term in terms},
    )
    inside = random.integers(0, 3, (scenarios, ny))
    data = {
        "c": small(scenarios, ny) - (prices["C"] @ x if "C" in terms else 0),
        "b": problem.A @ x + inside @ problem.B.T + random.integers(0, 2, (scenarios, m)),
        "b_eq": problem.A_eq @ x + inside @ problem.B_eq.T,
    }
    if "d_price" in terms and seed % 2:
        data["d_price"] = small(scenarios, m + m_eq)
    return problem, data, x


def side_by_side(seeds, terms=TERMS, scenarios=12):
    """Several small followers in sparse matrices. `R` also pays one at the prices of another."""
    parts = [small_problem(seed, scenarios=scenarios) for seed in seeds]
    problems = [problem for problem, _, _ in parts]
    random = np.random.default_rng(seeds)
    x = np.array([1.0, 2.0])
    fields = {f: sparse.block_diag([getattr(p, f) for p in problems]) for f in ("B", "B_eq")}
    fields |= {f: np.vstack([getattr(p, f) for p in problems]) for f in ("A", "A_eq")}
    m, ny = fields["B"].shape
    rows = m + len(fields["A_eq"])

    def scattered(*shape):
        return random.integers(-1, 2, shape) * (random.random(shape) < 0.3)

    shapes = {"C": (ny, 2), "Q": (2, ny), "R": (rows, ny)}
    prices = {term: sparse.csr_array(scattered(*shape)) for term, shape in shapes.items()}
    prices["d_price"] = scattered(rows)
    problem = jb.Problem(
        d_x=[1, -1],
        d_y=scattered(ny),
        b=np.zeros(m),
        b_eq=np.zeros(rows - m),
        x_bounds=(-1, 3),
        y_bounds=(0, 2),
        **fields,
        **{term: prices[term] for term in terms},
    )
    inside = random.choice([0, 1, 1, 1, 1, 2], (scenarios, ny))
    data = {
        "c": random.integers(-2, 3, (scenarios, ny)).astype(float),
        "b": problem.A @ x + inside @ problem.B.T + random.integers(0, 2, (scenarios, m)),
        "b_eq": problem.A_eq @ x + inside @ problem.B_eq.T,
    }
    return problem, data, x


def outcome(problem, data, scenario, x, ties):
    """The leader's outcome; infinite if it has no limit, and None if a coupling row breaks."""

    def term(field, *shape):
        value = data[field][scenario] if field in data else getattr(problem, field)
        return np.zeros(shape) if value is None else value

    nx, ny, m = problem.nx, problem.ny, len(problem.b)
    B = np.vstack([problem.B, problem.B_eq])
    b = np.append(term("b") - problem.A @ x, term("b_eq") - problem.A_eq @ x)
    sense = 1 if problem.follower_sense == "min" else -1
    cost = sense * (term("c") + term("C", ny, nx) @ x)
    low, high = problem.y_bounds.T
    rows = np.vstack([B, -B[m:], -np.eye(ny), np.eye(ny)])
    limits = np.concatenate([b, -b[m:], -low, high])
    ys = _vertices(rows, limits)
    least = (ys @ cost).min()
    ys = ys[ys @ cost < least + 1e-9]
    y = ys[0]
    if problem.B_leader is not None:
        room = problem.b_leader - problem.A_leader @ x
        if ties == "optimistic":
            rows = np.vstack([rows, cost, problem.B_leader])
            ys = _vertices(rows, np.concatenate([limits, [least], room]))
        if not len(ys) or (ys @ problem.B_leader.T > room + 1e-9).any():
            return None

    # The multipliers that are complementary to y, within a box that shows if they have no limit.
    unit = np.eye(len(b))
    is_loose = b - B @ y > 1e-9
    rises, falls = y < high - 1e-9, y > low + 1e-9
    rows = np.vstack([-unit[:m], unit[is_loose], -B.T[rises], B.T[falls], unit, -unit[m:]])
    limits = np.concatenate([np.zeros(m + is_loose.sum()), cost[rises], -cost[falls]])
    sign = (1 if problem.sense == "min" else -1) * (1 if ties == "optimistic" else -1)
    best = []
    for box in (100, 200):
        prices = -sense * _vertices(rows, np.append(limits, np.full(len(rows) - len(limits), box)))
        gains = term("d_y") + x @ term("Q", nx, ny) + prices @ term("R", len(b), ny)
        best.append((sign * (gains @ ys.T + (prices @ term("d_price", len(b)))[:, None])).min())
    return sign * (best[0] if best[1] > best[0] - 1e-6 else -np.inf)


def _vertices(rows, limits):
    subsets = np.array(list(itertools.combinations(range(len(rows)), rows.shape[1])))
    subsets = subsets[abs(np.linalg.det(rows[subsets])) > 1e-9]
    points = np.linalg.solve(rows[subsets], limits[subsets, None])[..., 0]
    return points[(points @ rows.T <= limits + 1e-9).all(1)]
