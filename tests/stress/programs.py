"""The functions under linear constraints, on awkward sets."""

import dataclasses
import itertools
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

import asm_jax
from asm_jax import Status
from tests import exact, kinds
from tests.exact import mpq
from tests.judge import TOLERANCE, norm
from tests.stress import trial

STYLES = [
    (function, style)
    for function in ("project_polyhedron", "solve_qp")
    for style in ("plain", "full", "soft")
]
# As "full", with a P that is tiny beside q, with variables in mixed units, and with a singular P.
STYLES += [("solve_qp", style) for style in ("distant", "units", "singular")]
EQUALITIES = "full", "distant", "units", "singular"
SIZE = 4  # Of the drawn sets.
TIE_BREAK = mpq(1, 2**700)  # Added to P's diagonal, it picks the shortest of several minimisers.
ROUNDINGS = 32  # The check's own, by which a row may be missed.
JUST = 2048  # A set is only just feasible or empty by this many roundings.
CONDITIONS = {"float32": [1, 10, 1e3], "float64": [1, 1e3, 1e6, 1e8]}


# Each kind gives rows, and their heights over a centre. Small integers make dependence exact.
def _integers(rng, m, n):
    return rng.integers(-4, 5, (m, n)).astype(float)


def roomy(rng, m, n, eps):
    return rng.standard_normal((m, n)), rng.random(m)


def corner(rng, m, n, eps):
    """Every row passes through the centre, which is often the whole set."""
    return _integers(rng, m, n), np.zeros(m)


def rounded_corner(rng, m, n, eps):
    return rng.standard_normal((m, n)), np.zeros(m)


def repeats(rng, m, n, eps):
    rows = rng.integers(-2, 3, (m, 1)) * _integers(rng, 3, n)[rng.integers(3, size=m)]
    return rows, rng.integers(2, size=m).astype(float)


def wedge(rng, m, n, eps):
    rows, heights = roomy(rng, m, n, eps)
    rows[1] = eps ** rng.uniform(0.1, 0.4) * rows[1] - rows[0]
    return rows, heights * (np.arange(m) > 1)


def _closed(rng, m, n, gap):
    """A few rows that sum to 0, and whose heights sum to `gap`."""
    rows, count = _integers(rng, m, n), rng.integers(1, min(m, 4))
    rows[count] = -rows[:count].sum(0)
    heights = np.where(np.arange(m) > count, rng.integers(4, size=m), 0.0)
    heights[0] = gap * np.abs(rows[: count + 1]).sum()
    return rows, heights


def halves(rng, m, n, eps):
    return _closed(rng, m, n, 0)


def just_feasible(rng, m, n, eps):
    return _closed(rng, m, n, rng.choice([8, JUST]) * eps)


def just_empty(rng, m, n, eps):
    return _closed(rng, m, n, -JUST * eps)


def empty(rng, m, n, eps):
    return _closed(rng, m, n, -0.25)


def by_chance(rng, m, n, eps):
    return rng.standard_normal((m, n)), rng.standard_normal(m)


KINDS = [roomy, corner, rounded_corner, repeats, wedge, halves, just_feasible, just_empty]
KINDS += [empty, by_chance]


def draw(rng, kind, function, style, m, n, dtype):
    """The arguments by name."""
    centre = rng.integers(-2, 3, n) * rng.choice([0.0, 1, 1])
    G, heights = kind(rng, m, n, float(np.finfo(dtype).eps))
    units = 2.0 ** (rng.integers(-20, 21, m) * rng.integers(2))
    free = centre + rng.choice([0.01, 1, 3, 100]) * rng.standard_normal(n)
    free = np.round(free) if rng.random() < 0.25 else free
    data = {"G": units[:, None] * G, "h": units * (G @ centre + heights)}
    if function == "solve_qp":
        turn = kinds.rotation(rng, n) if rng.random() < 0.7 else np.eye(n)
        P = turn * np.geomspace(1, 1 / rng.choice(CONDITIONS[dtype]), n) @ turn.T
        P = (P + P.T) * (1 if style == "soft" else 10 ** rng.uniform(-4, 4))
        data |= {"P": P, "q": -P @ free if rng.random() < 0.5 else -np.abs(P).max() * free}
        if style == "distant":
            data["P"] = P * 10 ** rng.uniform(-12, -3)
        if style == "singular":
            root = _integers(rng, rng.integers(n), n) * (rng.random(n) < 0.8)
            q = rng.choice([_integers(rng, 1, n)[0], free, root.T @ root @ np.round(free)])
            data |= {"P": root.T @ root * 2.0 ** rng.integers(-8, 9), "q": q}
    else:
        data["query"] = free
    if style != "plain":
        data["lb"] = centre - rng.choice([0, 0.5, 2, np.inf], n)
        data["ub"] = centre + rng.choice([0, 0.5, 2, np.inf, np.inf], n)
        data["h"][-1] = rng.choice([data["h"][-1], np.inf])
    if style in EQUALITIES:
        A = _integers(rng, 3, n) * (np.arange(3) < rng.integers(min(n, 3) + 1))[:, None]
        A[2] = rng.integers(2) * (A[0] - A[1])
        units = 2.0 ** (rng.integers(-20, 21, 3) * rng.integers(2))
        data["A"] = units[:, None] * A
        data["b"] = units * (A @ centre + [0, 0, rng.random() < 0.05])
    if style == "soft":
        data["G"], data["h"] = data["G"] / units[:, None], data["h"] / units
        penalties = 10.0 ** rng.integers(-3, 10, m if rng.random() < 0.5 else 1)
        data["penalty"] = np.where(rng.random(m) < 0.25, np.inf, penalties)
    return {name: x.astype(dtype) for name, x in data.items()}


def inequalities(data):
    """The objective, and every constraint as rows with their sides and penalties."""
    q = data["q"] if "q" in data else -data["query"]
    axes, hard = np.eye(len(q)), lambda x: np.full(len(x), np.inf)
    blocks = [(data["G"], data["h"], data.get("penalty", hard(data["h"])))]
    if "lb" in data:
        blocks += [(axes, data["ub"], hard(q)), (-axes, -data["lb"], hard(q))]
    if "A" in data:
        blocks += [(s * data["A"], s * data["b"], hard(data["b"])) for s in (1, -1)]
    rows, sides, penalties = (np.concatenate(x) for x in zip(*blocks, strict=True))
    kept = np.array([x != np.inf for x in sides])
    return data.get("P", axes), q, rows[kept], sides[kept], penalties[kept]


def optimum(data, room=0.0):
    """The exact point, or None. Each side is first moved out by `room` of its row's length."""
    P, q, rows, sides, penalties = inequalities(data)
    sides = exact.rational(sides) + exact.rational(room * norm(exact.floats(rows)))
    softness = np.array([mpq(0) if x == np.inf else 1 / mpq(x) for x in penalties], object)
    if np.linalg.matrix_rank(exact.floats(P)) < len(q):
        P = exact.rational(P) + TIE_BREAK * np.eye(len(q), dtype=int)
    return exact.program(P, q, rows, sides, softness)


def objective(data, x):
    P, q, *_ = inequalities(data)
    x = exact.rational(x)
    return float(x @ exact.rational(P) @ x / 2 + exact.rational(q) @ x)


def endless(x):
    return max(abs(x)) > 2**350


def moved(data, direction, step):
    move = np.frompyfunc(lambda x, v: x if abs(x) == np.inf else mpq(x) + step * mpq(v), 2, 1)
    return {name: move(x, direction[name]) for name, x in data.items()}


def direction_of(rng, data):
    """Each row moves in proportion to its length, and each side to itself."""

    def of(name, x):
        x = np.where(np.isfinite(x), x, 0)
        rowwise = name in ("P", "q", "query", "G", "A")
        size = norm(x)[..., None] / x.shape[-1] ** 0.5 if rowwise else x
        change = rng.choice([-1, 1], x.shape) * size
        if name == "P" and np.linalg.matrix_rank(x) < len(x):
            return x * rng.choice([-1, 1])  # It stays semidefinite.
        return (change + change.T) / 2 if name == "P" else change

    return {name: of(name, x) for name, x in data.items()}


def keeping_rank(rng, data):
    """Redundant equalities stay so, since the answer would otherwise jump."""
    direction = direction_of(rng, data)
    if "A" in data and np.linalg.matrix_rank(data["A"]) < len(data["A"]):
        direction |= {name: rng.choice([-1, 1]) * data[name] for name in "Ab"}
    return direction


class Case:
    def __init__(self, data, dtype):
        self.data = {name: x.astype(float) for name, x in data.items()}
        self.eps, self.tolerance = float(np.finfo(dtype).eps), TOLERANCE[dtype]
        self.truth = optimum(self.data)
        P, q, rows, sides, _ = inequalities(self.data)
        # How far the objective acts, up to the size of the drawn sets.
        self.free_reach, lengths = (
            norm(q) / max(np.abs(P).max(), norm(q) / SIZE, 1e-300),
            norm(rows),
        )
        self.singular = np.linalg.matrix_rank(P) < len(q)
        self.reach = np.max(-sides[lengths > 0] / lengths[lengths > 0], initial=0)

    def judge(self, solution):
        solved = solution.status in (Status.SUCCESS, Status.UNBOUNDED)
        if self.singular and solved and (verdict := self.judge_value(solution)):
            return verdict
        if solution.status == Status.INFEASIBLE:
            if self.truth is not None:
                return "wrong", "feasible"
            return ("empty", "") if self.proves(solution) else ("wrong", "no proof")
        if solution.status != Status.SUCCESS:
            # A set that is empty by less than rounding can show has neither answer nor proof.
            unclear = self.truth is None and self.relaxed(self.data, 1) is not None
            excused = unclear and solution.status == Status.INACCURATE
            return "refused" if excused else "wrong", f"status {solution.status}"
        if (truth := self.nearest_truth) is None:
            return "wrong", "infeasible"
        point, truth = solution.point.astype(float), exact.floats(truth)
        if not self.meets(point, norm(truth)):
            return "wrong", "a constraint is broken"
        rng = np.random.default_rng(0)

        def moves():
            for _ in range(trial.SHAKES):
                shaken = moved(self.data, direction_of(rng, self.data), mpq(ROUNDINGS * self.eps))
                found = self.relaxed(shaken, rng.random())
                yield 0 if found is None or endless(found) else norm(exact.floats(found) - truth)

        allowed = self.tolerance * (norm(truth) + self.free_reach)
        return trial.outcome_of(norm(point - truth), allowed, moves())

    def judge_value(self, solution):
        """None if the minimiser is unique, or the set is empty, so that the point can be judged."""
        truth, unbounded = self.nearest_truth, solution.status == Status.UNBOUNDED
        if truth is None or (self.unique and not unbounded):
            return None
        point = solution.point.astype(float)
        size = SIZE + self.reach + (0 if endless(truth) else norm(exact.floats(truth)))
        if not self.meets(point, size):
            return "wrong", "a constraint is broken"
        if unbounded or endless(truth):
            agreed = unbounded and endless(truth) and solution.value == -np.inf
            return ("unbounded", "") if agreed else ("wrong", f"status {solution.status}")
        best = objective(self.data, truth)
        scale = size * (norm(self.data["q"]) + size * np.abs(self.data["P"]).max())
        nearby = (self.relaxed(self.data, 2.0**-k) for k in range(4))
        moves = (0 if x is None else abs(objective(self.data, x) - best) for x in nearby)
        return trial.outcome_of(
            abs(objective(self.data, point) - best), self.tolerance * scale, moves
        )

    @cached_property
    def nearest_truth(self):
        """A set that is empty by rounding alone gets the least room that makes it feasible."""
        others = (self.relaxed(self.data, 2.0**-k) for k in range(8, -1, -1))
        return next((x for x in itertools.chain([self.truth], others) if x is not None), None)

    @cached_property
    def unique(self):
        """Whether the minimiser stays near when q is moved by its rounding error, either way.

        On a tiny set that is no test, so it must also stay still under a far smaller move.
        """
        if self.truth is None or endless(self.truth):
            return False
        size = norm(self.data["q"]) + np.abs(self.data["P"]).max() * norm(exact.floats(self.truth))
        shift = ROUNDINGS * self.eps * (size or 1) * np.cos(np.arange(len(self.truth)) ** 2)

        def stays(step, within):
            q = exact.rational(self.data["q"]) + exact.rational(step * shift)
            move = optimum(self.data | {"q": q}) - self.truth
            return not endless(move) and norm(exact.floats(move)) < within

        trials = (1, self.eps**0.25), (2.0**-100, 2.0**-60)
        return all(stays(sign * step, within) for step, within in trials for sign in (1, -1))

    def relaxed(self, data, share):
        """With every row moved out by a `share` of what rounding can hide."""
        rough = self.truth
        if rough is None:
            rough = optimum(data, self.eps**0.5 * (self.reach + self.free_reach))
        if rough is not None and endless(rough):
            return rough
        size = self.reach + (0 if rough is None else norm(exact.floats(rough)))
        loose = optimum(data, 2 * ROUNDINGS * self.eps * (size + self.free_reach))
        if loose is None:
            return None
        size = norm(exact.floats(loose)) + self.eps ** (2 / 3) * self.free_reach
        return optimum(data, share * 2 * ROUNDINGS * self.eps * size)

    def meets(self, point, size):
        *_, rows, sides, penalties = inequalities(self.data)
        terms = norm(rows) * (size + self.eps**0.5 * self.free_reach) + np.abs(sides)
        met = rows @ point - sides <= 2 * ROUNDINGS * self.eps * terms
        return np.all(met[penalties == np.inf])

    def proves(self, solution):
        z, y, u = (
            x.astype(float)
            for x in (
                solution.inequality_multipliers,
                solution.equality_multipliers,
                solution.bound_multipliers,
            )
        )
        data, none = self.data, np.zeros((0, len(u)))
        bounds = np.where(u > 0, data.get("ub", 0), data.get("lb", 0))
        weights = np.concatenate([z, y, u])
        rows = np.vstack([data["G"], data.get("A", none), np.eye(len(u))])[weights != 0]
        sides = np.concatenate([data["h"], data.get("b", []), bounds])[weights != 0]
        weights = weights[weights != 0]
        cancel = norm(weights @ rows) <= self.eps**0.6 * (np.abs(weights) @ norm(rows))
        hard = np.all(z[np.isfinite(data.get("penalty", np.inf * (1 + z)))] == 0)
        finite = np.isfinite(solution.point).all()
        return cancel and hard and finite and np.all(z >= 0) and weights @ sides < 0

    def judge_slope(self, gradient):
        if not all(np.isfinite(x).all() for x in gradient.values()):
            return "wrong", "not finite"
        if self.truth is None or (self.singular and not self.unique):
            return "undefined", ""
        direction = keeping_rank(np.random.default_rng(1), self.data)
        # Moving the objective alone keeps the rows' ties.
        linear = "q" if "q" in self.data else "query"
        alone = {name: 0 * x for name, x in direction.items()}
        size = norm(self.data[linear]) or np.abs(self.data.get("P", 1)).max()
        alone[linear] = size * trial.cotangent(self.truth)[::-1]
        return trial.worst(
            self.judge_along(gradient, direction), self.judge_along(gradient, alone, linear)
        )

    def judge_along(self, gradient, direction, linear=None):
        def slope(data, step=trial.STEP):
            here, there = optimum(data), optimum(moved(data, direction, step))
            if here is None or there is None or endless(here) or endless(there):
                return np.full(len(self.truth), np.inf)
            return exact.floats((there - here) / step)

        truth, scale = slope(self.data), norm(exact.floats(self.truth)) + self.free_reach or 1.0
        # Where rounding the input can move the point further than its length, no slope is promised.
        if not ROUNDINGS * self.eps * norm(truth) <= scale:
            return "sensitive", ""
        found = sum(np.sum(gradient[name] * direction[name]) for name in direction)
        rng, size = np.random.default_rng(0), mpq(ROUNDINGS * self.eps)

        def nearby(shake):
            """Most roundings of a tiny set leave it empty, and those are no samples."""
            slopes = (slope(moved(self.data, shake(), size)) for _ in range(16 * trial.SHAKES))
            return itertools.islice((x for x in slopes if np.isfinite(x).all()), trial.SHAKES)

        def shift():
            return direction | {linear: norm(direction[linear]) * rng.standard_normal(len(truth))}

        def shake():
            """Sides that are 0 move too, by next to nothing, which shows a kink's thin pieces.

            Bounds that fix a coordinate are a kink as well, whose pieces show once they part.
            """
            change = keeping_rank(rng, self.data)
            if "lb" in change:
                gap = 8 * SIZE * rng.random() * (self.data["lb"] == self.data["ub"])
                change |= {"lb": change["lb"] - gap, "ub": change["ub"] + gap}
            hair = 2.0**-100 * norm(self.data["G"]) * rng.standard_normal(len(change["h"]))
            return change | {"h": change["h"] + hair}

        slopes = [nearby(shake), nearby(shift) if linear else ()]
        rows = [x[np.isfinite(x)] for x in (self.data["G"], self.data["h"])]
        tied = linear is not None and trial.is_unrounded(*rows)
        behind = partial(slope, self.data, -trial.STEP)
        # A stiff row puts a piece between two others that is far thinner than a rounding error.
        stiff = "penalty" in self.data
        judged = partial(trial.slope_outcome, found, self.tolerance, scale, tied, crowded=stiff)
        return judged(truth, behind, *slopes)


def in_units(units, P, q, G, h, A, b, lb, ub, warm_start=None, **settings):
    """Solve for x / units. Those are powers of 2, so nothing is rounded."""

    def converted(solution, factors):
        point, multipliers = solution.point * factors, solution.bound_multipliers / factors
        return dataclasses.replace(solution, point=point, bound_multipliers=multipliers)

    row, warm = units[:, None], warm_start and converted(warm_start, 1 / units)
    blocks = P * row * row.mT, q * units, G * row, h, A * row, b, lb / units, ub / units
    return converted(asm_jax.solve_qp(*blocks, warm_start=warm, **settings), units)


def run(function, style, shape, each, dtype, seed=0, batch_size=None):
    """With equalities, each problem starts cold, from its own answer, or from another's."""
    rng = np.random.default_rng([seed, *shape])
    drawn = [kind for kind in KINDS for _ in range(each)]
    problems = [draw(rng, kind, function, style, *shape, dtype) for kind in drawn]
    batch = jax.tree.map(lambda *x: np.stack(x), *problems)
    call, solver = getattr(asm_jax, function), asm_jax.Solver(batch_size=batch_size)
    units = np.ones((len(drawn), shape[1]), dtype)
    if style == "units":
        most = np.finfo(dtype).nmant // 2
        units = (2.0 ** rng.integers(-most, most + 1, units.shape)).astype(dtype)
        call = partial(in_units, units)

    @jax.jit
    def solve(data, warm):
        def point(data):
            solution = call(**data, warm_start=warm, solver=solver)
            return solution.point, solution

        found, pullback, solution = jax.vjp(point, data, has_aux=True)
        cotangent = jnp.asarray(trial.cotangent(found[0]), dtype)
        return solution, pullback(jnp.broadcast_to(cotangent, found.shape))[0]

    warm = None
    if style in EQUALITIES:
        blank = jax.eval_shape(lambda data: call(**data), batch)
        warm = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), blank)
        earlier = jax.device_get(solve(batch, warm)[0])
        order = np.arange(len(drawn)) - rng.integers(2, size=len(drawn))
        cold = rng.random(len(drawn)) < 0.5
        warm = jax.tree.map(lambda x, zeros: np.where(cold, zeros.T, x[order].T).T, earlier, warm)
    leaves, structure = jax.tree.flatten(jax.device_get(solve(batch, warm)))
    verdicts = []
    for i, (kind, data) in enumerate(zip(drawn, problems, strict=True)):
        solution, gradient = jax.tree.unflatten(structure, [x[i] for x in leaves])
        case = Case(data, dtype)
        found = {"": case.judge(solution)}
        if i % trial.SLOPE_EVERY == 0 and found[""][0] in ("right", "sensitive"):
            found["slope "] = case.judge_slope(gradient)
        for prefix, (outcome, detail) in found.items():
            kept = (data, solution) if outcome == "wrong" else None
            verdicts.append(trial.Verdict(f"{kind.__name__} #{i}", prefix + outcome, detail, kept))
    return verdicts
