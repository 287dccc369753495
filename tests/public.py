"""Solve public linear and quadratic programs in both dtypes: `python -m tests.public FOLDER`.

It reads every `.npz` and `.mat` file under the folder that holds programs in one of these forms:

- the arrays `P`, `q`, `G`, `h`, `A`, `b`, `lb` and `ub` of `qpsolvers`, any but `q` optional. Under
  the names `NAME/P` and so on, one file holds several. With a leading axis, it holds a batch;
- `P`, `q`, `A`, `l` and `u`, with l ≤ Ax ≤ u, as the Maros–Mészáros set is stored;
- `c`, `A_ub`, `b_ub`, `A_eq`, `b_eq` and `bounds`, as SciPy stores Netlib's programs.

The reference is the file's `x` or `value`, and else the answer of HiGHS or DAQP. It exits with 1 if
any status is not the reference's.
"""

import argparse
import collections
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.io

import asm_jax
from asm_jax import Status
from tests.stress.applications import reference

NAMES = "P", "q", "G", "h", "A", "b", "lb", "ub"
INFINITE = 9e19  # The Maros–Mészáros files write 1e20 for a missing limit.


def programs(path, trusted):
    """Each one's name, and its arrays under the names of `solve_qp`."""
    if path.suffix == ".mat":
        arrays = {
            k: v
            for k, v in scipy.io.loadmat(path, spmatrix=False).items()
            if not k.startswith("__")
        }
    else:
        arrays = dict(np.load(path, allow_pickle=trusted))
    groups = collections.defaultdict(dict)
    for key, value in arrays.items():
        name, _, field = key.rpartition("/")
        if isinstance(value, np.ndarray) and not value.ndim:
            value = value.item()  # It may be None, or a sparse matrix.
        if value is not None:
            groups[name or path.stem][field] = (
                value.toarray() if hasattr(value, "toarray") else value
            )
    for name, found in groups.items():
        found = (
            _from_scipy(found) if "c" in found else _from_ranges(found) if "u" in found else found
        )
        if "q" in found and found["q"].ndim == 2:
            yield from (
                (f"{name}[{i}]", _whole({k: x[i] for k, x in found.items()}))
                for i in range(len(found["q"]))
            )
        elif "q" in found:
            yield name, _whole(found)


def _from_scipy(found):
    renamed = {"c": "q", "A_ub": "G", "b_ub": "h", "A_eq": "A", "b_eq": "b"}
    program = {new: found[old] for old, new in renamed.items() if np.size(found.get(old, []))}
    bounds = np.array(found.get("bounds", []), float).reshape(-1, 2)  # None becomes NaN.
    lb, ub = bounds.T if len(bounds) else (0.0, np.nan)
    return program | {
        "lb": np.where(np.isnan(lb), -np.inf, lb),
        "ub": np.where(np.isnan(ub), np.inf, ub),
    }


def _from_ranges(found):
    rows, lower, upper = (
        np.asarray(x, float) for x in (found["A"], found["l"].ravel(), found["u"].ravel())
    )
    equal = lower == upper
    below, above = ~equal & (upper < INFINITE), ~equal & (lower > -INFINITE)
    G, h = np.vstack([rows[below], -rows[above]]), np.concatenate([upper[below], -lower[above]])
    return {
        "P": found["P"],
        "q": found["q"].ravel(),
        "G": G,
        "h": h,
        "A": rows[equal],
        "b": upper[equal],
    }


def _whole(found):
    n = len(found["q"])
    absent = np.zeros((n, n)), None, *(np.zeros((0, n)), np.zeros(0)) * 2, -np.inf, np.inf
    whole = dict(zip(NAMES, absent, strict=True)) | found
    whole |= {x: np.broadcast_to(whole[x], n) for x in ("lb", "ub")}
    return {k: np.asarray(x, float) for k, x in whole.items() if k in (*NAMES, "x", "value")}


def judged(program, dtype):
    """What was compared, its error, and whether the status is the reference's."""
    data, status = {k: program[k] for k in NAMES}, Status.SUCCESS
    x, value = program.get("x"), program.get("value")
    if x is None and value is None:
        x = reference(data)
        status, x = (x, None) if isinstance(x, Status) else (status, x)
        if x is not None and np.linalg.eigvalsh(data["P"])[0] <= 1e-12 * np.abs(data["P"]).max():
            x, value = None, x @ data["P"] @ x / 2 + data["q"] @ x
    status = Status.INFEASIBLE if value == np.inf else status
    found = jax.device_get(asm_jax.solve_qp(**{k: x.astype(dtype) for k, x in data.items()}))
    if status != Status.SUCCESS:
        return "proofs", 0.0, found.status == status
    if x is not None:
        return "points", np.abs(found.point - x).max() / (np.abs(x).max() or 1), found.success
    return "values", abs(found.value - value) / max(1, abs(value)), found.success


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="or one file")
    parser.add_argument(
        "--largest", type=int, default=400, help="skip programs with more variables"
    )
    parser.add_argument(
        "--trusted", action="store_true", help="read pickled arrays, which can run code"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    paths = [
        x
        for x in (options.folder, *sorted(options.folder.rglob("*")))
        if x.suffix in (".npz", ".mat")
    ]
    errors, wrong = collections.defaultdict(list), 0
    for path in paths:
        try:
            found = [
                x for x in programs(path, options.trusted) if len(x[1]["q"]) <= options.largest
            ]
        except (OSError, ValueError, KeyError) as error:
            parser.error(
                f"cannot read {path}: {error}. If it holds pickled arrays, pass --trusted."
            )
        for name, program in found:
            for dtype in "float64", "float32":
                kind, error, agrees = judged(program, dtype)
                print(
                    f"{name}, {dtype}: {kind}, {error:.0e}"
                    + ", with another status" * (not agrees),
                    flush=True,
                )
                errors[kind, dtype] += [error] * bool(agrees)
                wrong += not agrees
    if not errors:
        parser.error(f"{options.folder} holds no program in any of the forms that --help lists.")
    for (kind, dtype), found in sorted(errors.items()):
        if found:
            print(
                f"{len(found)} {kind} in {dtype}: median {np.median(found):.0e}, "
                f"worst {max(found):.0e}"
            )
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
