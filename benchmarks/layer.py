"""`CBFLayer` against cvxpylayers and qpax, forward and backward, in one run. Needs the `peers` extra."""

import os

os.environ |= {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import time
from importlib.metadata import version

import numpy as np
import torch
from common import arguments, publish

from dacbf_gym import Robot, SafetyFilter
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.nn import CBFLayer

ROBOT, DT, WEIGHTS = Robot(), 0.05, np.array((1.0, 0.04))
BOX = np.array([(1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0)])


def draw(seed, count, discs):
    """Feasible problems, as the peers solve no others. In every second one, a row binds.

    Returns the layer's inputs, the filter's answers, and its constraints as G u + h ≥ 0.
    """
    rng, kept = np.random.default_rng(seed), []
    safety = SafetyFilter.fixed(ROBOT, dt=DT, shield=False, steer_assist=False)
    while len(kept) < count:
        state = np.array((0.0, 0.0, rng.uniform(-np.pi, np.pi), rng.uniform(0.1, 0.9)))
        places = rng.uniform(1.0, 6.0, discs) * np.exp(1j * rng.uniform(-np.pi, np.pi, discs))
        seen = np.column_stack([places.real, places.imag, rng.uniform(0.1, 0.5, discs)])
        asked, gamma = rng.uniform(-0.45, 0.5, 2), np.exp(rng.uniform(-0.7, 1.4, (discs, 2)))
        result = safety(state, asked, seen, gamma=gamma, explain=True)
        if result.feasible and result.intervened == len(kept) % 2:
            limits = ROBOT.a_max, ROBOT.a_max, ROBOT.w_max, ROBOT.w_max
            rows = np.vstack([np.column_stack([BOX, limits]), result.barriers.rows])
            kept.append((state, asked, seen, gamma, result.control, rows[:, :2], rows[:, 2]))
    columns = [np.array(column) for column in zip(*kept, strict=True)]
    return columns[:4], columns[4], (columns[1], *columns[5:])


def through_torch(layer, arrays, request):
    """A call that gives the answers, and the gradient of their sum for the input at `request`."""
    inputs = [torch.tensor(array, requires_grad=True) for array in arrays]

    def run():
        answers = layer(*inputs)
        return answers.detach().numpy(), torch.autograd.grad(answers.sum(), inputs)[request].numpy()

    return run


def cvxpy_layer(qp):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    u, (target, g, h) = cp.Variable(2), (cp.Parameter(array.shape[1:]) for array in qp)
    cost = cp.sum_squares(cp.multiply(np.sqrt(WEIGHTS), u - target))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [g @ u + h >= 0]), [target, g, h], [u])
    threads = {"n_jobs_forward": 1, "n_jobs_backward": 1}
    return through_torch(lambda *inputs: layer(*inputs, solver_args=threads)[0], qp, 0)


def qpax_layer(qp, backend):
    import jax
    import jax.numpy as jnp
    import qpax

    def solve(target, g, h):
        none = jnp.zeros((0, 2)), jnp.zeros(0)
        u = qpax.solve_qp_primal(
            jnp.diag(WEIGHTS), -WEIGHTS * target, *none, -g, h, backend=backend
        )
        return u.sum(), u

    both = jax.jit(jax.vmap(jax.grad(solve, argnums=(0, 1, 2), has_aux=True)))
    inputs = jax.device_put(qp)

    def run():
        gradients, answers = jax.block_until_ready(both(*inputs))
        return np.asarray(answers), np.asarray(gradients[0])

    return run


def seconds(run):
    """The CPU time of one call, over as many as take a fifth of a second."""
    start, calls = time.process_time(), 0
    while (spent := time.process_time() - start) < 0.2:
        run()
        calls += 1
    return spent / calls


def compare(options, discs):
    inputs, expected, qp = draw(options.seed, options.problems, discs)
    runs = {
        "CBFLayer": through_torch(CBFLayer(ROBOT, DT), inputs, 1),
        "qpax, explicit": qpax_layer(qp, "e"),
        "qpax, implicit": qpax_layer(qp, "i"),
        "cvxpylayers": cvxpy_layer(qp),
    }
    outputs = {name: run() for name, run in runs.items()}  # which also compiles them
    times = np.array([[seconds(run) for run in runs.values()] for _ in range(options.rounds)])
    for (name, (answers, gradients)), own in zip(outputs.items(), times.T, strict=True):
        ratios, errors = own / times[:, 0], np.abs(answers - expected).max(axis=1)
        apart = np.abs(gradients - outputs["CBFLayer"][1]).max(axis=1)
        yield [
            str(discs),
            name,
            f"{1e3 * np.median(own):,.1f}",
            f"{np.median(ratios):,.1f} ({ratios.min():,.1f} to {ratios.max():,.1f})",
            f"{np.nanmedian(errors):.0e}, {np.nanmax(errors):.0e}",
            f"{np.mean(apart < 0.05):.0%}",
            str(np.count_nonzero(np.isnan(errors + apart))),
        ]


def main() -> None:
    options = arguments(__doc__, problems=1024, rounds=5, seed=0)
    torch.set_num_threads(1)
    header = ["discs", "layer", "CPU ms", "times ours", "off the filter: median, most"]
    header += ["gradients within 0.05 of ours", "NaN"]
    peers = ", ".join(f"{name} {version(name)}" for name in ("cvxpylayers", "qpax", "jax"))
    publish(
        options,
        "layer",
        "The differentiable layer",
        f"One forward and one backward pass over {options.problems:,} problems, in float64 on one CPU thread. The "
        f"times are medians of {options.rounds} rounds, in each of which all layers take a turn; the brackets give the "
        f"range. The peers are {peers}, with their default tolerances. Nothing was measured on a GPU.",
        "All problems are feasible, as the peers solve no others, and in half of them a row binds. `CBFLayer` checks "
        "its inputs, builds the rows, and differentiates through them to the state, the discs and the gains. The peers "
        "are handed finished rows and stop there, and qpax is compiled with `jit` and `vmap`. They solve any QP, "
        "whereas ours uses the fact that this one has two variables.",
        "The gradients that are compared are those for the request. qpax smooths its own on purpose.",
        TextTable(header, [row for discs in (4, 16, 64) for row in compare(options, discs)]),
    )


if __name__ == "__main__":
    main()
