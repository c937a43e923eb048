"""A loop's do-mpc controller, warm-started. As is its way, it sums the stage cost at the samples."""

import casadi as ca
import numpy as np

from ...contenders.with_do_mpc import _COMPILED, _IPOPT, do_mpc


def _model(case):
    model = do_mpc.model.Model("continuous")
    x = [model.set_variable("_x", name) for name in case.states]
    u = [model.set_variable("_u", name) for name in case.inputs]
    parameters = {name: model.set_variable("_p", name) for name in case.parameters}
    for name, rate in zip(case.states, case.rates(*case.named(x, u), ca, **parameters), strict=True):
        model.set_rhs(name, rate)
    model.setup()
    return model


def _set_limits(mpc, loop, floor, prices):
    case = loop.case
    for name, each in case.inputs.items():
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = each.low, each.high
    for name in case.states:
        low, high = case.limits.get(name, (-np.inf, np.inf))
        mpc.bounds["lower", "_x", name] = max(low, floor)
        if name in prices:
            price = prices[name]
            mpc.set_nl_cons(name, mpc.model.x[name] / high, ub=1.0, soft_constraint=True, penalty_term_cons=price)
        else:
            mpc.bounds["upper", "_x", name] = high


def _controller(loop, degree=2, elements=1, to_c=False, ipopt=_IPOPT, floor=-np.inf, scales=None, prices=None):
    """`ipopt` holds the options of the warm start, and `floor` is a lower bound on every state.

    `prices` make upper limits soft: each is the price of breaking one by its own size, for one sample.
    """
    case, model, scales = loop.case, _model(loop.case), scales or {}
    mpc = do_mpc.controller.MPC(model)
    settings = mpc.settings
    settings.n_horizon, settings.t_step, settings.n_robust = case.intervals, loop.dt, int(bool(loop.scenarios))
    settings.collocation_deg, settings.collocation_ni = degree, elements
    settings.store_lagr_multiplier, settings.store_solver_stats = False, []
    settings.nlpsol_opts.update(ipopt | (_COMPILED if to_c else {}))
    settings.supress_ipopt_output()
    for name, scale in scales.items():
        mpc.scaling["_x" if name in case.states else "_u", name] = scale

    x, u = [model.x[name] for name in case.states], [model.u[name] for name in case.inputs]
    mpc.set_objective(lterm=loop.dt * case.stage_cost(*case.named(x, u)), mterm=ca.SX(case.at_end(x, case.horizon)))
    # do-mpc prices the changes of the scaled inputs.
    mpc.set_rterm(**{name: loop.move_penalty.get(name, 0.0) * scales.get(name, 1.0) ** 2 for name in case.inputs})
    _set_limits(mpc, loop, floor, prices or {})
    if case.parameters:
        values = loop.scenarios or {name: [value] for name, value in case.parameters.items()}
        mpc.set_uncertainty_values(**{name: np.array(each) for name, each in values.items()})
    mpc.setup()
    return mpc


def build(loop):
    mpc = _controller(loop, **loop.do_mpc)
    mpc.x0, mpc.u0 = np.array(list(loop.case.x0.values())), loop.case.start[0][0]
    mpc.set_initial_guess()

    def step(t, x):
        u = mpc.make_step(np.array(x)).ravel().tolist()
        return u, mpc.solver_stats["iter_count"], mpc.solver_stats["success"]

    return step
