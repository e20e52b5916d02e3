"""Ten posteriordb programs: the distance from Stan's draws, and an effective sample's cost beside NUTS's.

NUTS is NumPyro's, with a dense mass matrix. Its runs are recorded, and repeated only when `nuts` is named.
Each number among the names is a `max_evaluations`, with which we run as well.
"""

import itertools

import jax
import numpy as np
import numpyro

import tangentjax as tj

from .common import Request, evaluations, geometric_mean, record, recorded, shared, table, timed

WARMUP, DRAWS = 1000, 10_000
ACCEPTANCES = (0.95, 0.8)  # the first avoids divergences; the second is NumPyro's default, and cheaper


def nuts_cost(model, data: dict, acceptance: float) -> float:
    """Evaluations, warm-up included, over the worst parameter's ESS. A gradient counts 2."""
    kernel = numpyro.infer.NUTS(lambda: model(data), dense_mass=True, target_accept_prob=acceptance)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.warmup(jax.random.key(0), collect_warmup=True, extra_fields=("num_steps",))
    gradients = int(mcmc.get_extra_fields()["num_steps"].sum())
    mcmc.run(jax.random.key(1), extra_fields=("num_steps",))
    gradients += int(mcmc.get_extra_fields()["num_steps"].sum())
    sites = mcmc.get_samples(group_by_chain=True).values()
    return 2 * gradients / min(np.min(numpyro.diagnostics.effective_sample_size(np.array(x))) for x in sites)


def rows(names: list[str], samplers: list[str], budgets: list[int], request: Request):
    programs, ratios = shared("programs"), {budget: [] for budget in (None, *budgets)}
    for name in names:
        jax.clear_caches()
        model, path = programs.PROGRAMS[name]
        data, theirs = dict(np.load(path)), recorded(f"nuts-{name}")
        if "nuts" in request.names or ("nuts" in samplers and theirs is None):
            theirs = [nuts_cost(model, data, acceptance) for acceptance in ACCEPTANCES]
            record(f"nuts-{name}", theirs)
        theirs = np.array(theirs or [np.nan] * len(ACCEPTANCES))
        if "ours" not in samplers:
            yield name, *[""] * 7, *theirs, "", ""
            continue
        for budget, seed in itertools.product(ratios, request.seeds(1)):
            target = tj.Target.from_numpyro(model, data)
            posterior, seconds = timed(tj.sample, jax.random.key(seed), target, max_evaluations=budget)
            report, cost = posterior.diagnostics, evaluations(posterior)
            distance = programs.distance(posterior.samples, np.asarray(posterior.weights), data)
            ratios[budget].append(theirs * float(report.ess) / cost)
            yield (
                name,
                budget or "",
                distance,
                report.ok,
                seconds,
                cost,
                report.ess,
                cost / report.ess,
                *theirs,
                *ratios[budget][-1],
            )
    for budget, found in ratios.items():
        if found:
            yield "geometric mean", budget or "", *[""] * 8, *map(geometric_mean, np.transpose(found))


def main(request: Request):
    request, budgets = request.without_numbers()
    names, samplers = request.select(shared("programs").PROGRAMS, ("ours", "nuts"))
    header = ["program", "budget", "distance", "ok", "seconds", "evaluations", "ESS", "evaluations / ESS"]
    header += [f"{column} at {level}" for column in ("NUTS", "times fewer") for level in ACCEPTANCES]
    title = "Largest Kolmogorov distance, and cost beside NUTS at two target acceptance rates"
    table(title, header, rows(names, samplers, budgets, request))
