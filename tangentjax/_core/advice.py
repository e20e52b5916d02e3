"""What each fault is called in words, and which cures apply to a run."""

from collections.abc import Collection

from tangentjax._core.faults import Fault

FLOAT64_CURE = 'Turn on float64 with jax.config.update("jax_enable_x64", True) before making any array'
CAPS = ("extra_charts", "extra_calls", "audit_calls", "rounds")

_REWRITE = "Write the model in parameters that the data measure more directly, or use MCMC."
_LOWER_EPSILON = "Projection", "Lower `epsilon`, or use the default method."

# A sentence that comes with a word is only for runs that had it, or with "not", for the others. The words are
# the names of the method and of the options that were set, "Tangents","base", "draw", "reweight" and
# "float32". The faults and their cures stand with the likeliest first.
_ADVICE: dict[Fault, list[str | tuple[str, str]]] = {
    Fault.BAD_DATA: ["`data` holds NaN or infinity. Repair those points, or leave them out with `exclude=`."],
    Fault.BAD_SIGMA: ["`sigma` must be positive and finite. To leave points out, use `exclude=`."],
    Fault.BAD_COV: [
        "`cov` must be symmetric and positive definite. Check its entries, or add a little to its diagonal."
    ],
    Fault.BAD_BOUNDS: [
        "`bounds` must be (lower, upper) with every lower entry below its upper one, not one pair a "
        "parameter. Swap reversed entries; equal ones fix a parameter, unless they are traced."
    ],
    Fault.INIT_OUTSIDE: ["`init` is NaN or lies outside `bounds`. Move it inside, or widen the bounds."],
    Fault.INIT_NOT_FINITE: [
        "The density is not finite at `init`. Start where `alpha` and `log_prior` are finite and `sigma` is "
        "positive. A QuantilePrior that couples parameters needs its `cdf`."
    ],
    Fault.BASE_OUTSIDE: [
        "`base` has points that are NaN or lie outside `bounds`. Check the order of its columns and that it "
        "is in the model's own (constrained) coordinates, or drop those points."
    ],
    Fault.BASE_NOT_FINITE: [
        "`base` has points where `alpha` or `log_prior` is not finite, or `sigma` is not positive, so they "
        "are not draws from this target. Drop them, or check the order of the columns."
    ],
    Fault.NO_DENSITY: [
        "The density is not finite at any point that the search tried. Give an `init` where the model and "
        "any `log_prior` are finite and `sigma` is positive, and check that the likelihood allows the data."
    ],
    Fault.NO_WEIGHT: [
        "No sample has a finite weight. Check that the model, its noise and its prior are finite at the "
        "posterior, that the likelihood allows the data, and that the posterior is proper."
    ],
    Fault.BAD_COUNTS: [
        "Counts in `data` must be whole numbers, zero or more, and at most any `trials`. Pass counts, not "
        "rates."
    ],
    Fault.NO_DERIVATIVES: [
        "The derivatives of `alpha` are not finite where its values are. Look for a sqrt, power or `where` "
        'at zero, or pass derivatives="differences" to Target.'
    ],
    Fault.DIGITS_LOST: [
        "The data or an array in the model is in float32, which has already rounded away digits that this "
        "fit needs, as it does for Julian dates. Make that array with NumPy in float64, or subtract its "
        f"offset first. Or: {FLOAT64_CURE}."
    ],
    Fault.ROUNDING: [
        "Rounding is not small beside the posterior's width or the noise.",
        ("float32", f"{FLOAT64_CURE}, or make the call outside `jit`, where it turns to float64 itself."),
        ("not float32", "Subtract large offsets from parameters and data, and narrow very wide priors."),
    ],
    Fault.CAPPED: [
        "A cap ended the run before its checks passed.",
        ("max_evaluations", "Raise `max_evaluations`."),
        ("emulator", "An emulator takes up to 5,000 calls. A larger budget, without `store`, buys an atlas."),
        *((name, f"Raise `{name}`, or leave it out.") for name in CAPS),
        (
            "no cap",
            "It is 2,000,000 evaluations, or 20 a sample, unless you give a larger `max_evaluations`.",
        ),
        ("checkpoint", "The run then carries on from its `checkpoint`."),
    ],
    Fault.IMPROPER: [
        "The density does not fall off along some unbounded direction, so the posterior seems improper. "
        "Give a proper prior to the parameters that the data leave free."
    ],
    Fault.SEARCH_UNFINISHED: [
        "The search had to stop while it was still finding new peaks, or before it could tell, so mass may "
        "be missing.",
        ("emulator", "A best fit that is far worse than the noise allows counts as such."),
        ("num_starts", "Raise `num_starts`, or leave it out."),
        ("max_evaluations", "Raise `max_evaluations`, or narrow the prior."),
        ("not max_evaluations", "A narrower prior is easier to search."),
    ],
    Fault.FOREIGN_BASE: [
        "`base` does not look like draws from this target: most of its points lie far below the peak. Check "
        "for swapped columns, unconstrained coordinates, burn-in, and other data or `sigma`."
    ],
    Fault.LARGE_ERROR: [
        "The approximation of the model is too coarse (see `diagnostics.error`).",
        ("draw", "Check that the model is still that of the run, or call `sample` again."),
        ("Tangents", "Give more points, or second derivatives."),
        _LOWER_EPSILON,
        ("callable", "Atlas(exact=True) needs none, for one call a sample."),
    ],
    Fault.LOW_ESS: [
        "The weights are uneven, so few samples count (see `diagnostics.ess`).",
        ("reweight", "The new factor moves the posterior too far: put it in the target, and sample again."),
        _LOWER_EPSILON,
        ("Atlas", _REWRITE),
    ],
    Fault.HEAVY_TAIL: [
        "A few samples carry much of the weight (see `diagnostics.pareto_k`), so part of the posterior is "
        "barely reached. Set finite bounds, or give the prior lighter tails."
    ],
    Fault.NOT_CONVERGED: [
        "The chains disagree (see `r_hat`): they have not mixed, or sit in separate modes. Raise `warmup` "
        "and `thin` in run_chain, or use `sample` with the default method."
    ],
    Fault.UNDEFINED_REGION: [
        "The model is not finite at some samples, which its approximation cannot know. Use "
        "Atlas(exact=True), or bounds that leave the region out."
    ],
    Fault.NOT_SPREAD: [
        "Most samples are copies of base points, because steps left the bounds or the metric is singular. "
        "Lower `epsilon`, set finite bounds, or use the default method."
    ],
    Fault.UNREACHED: [
        "The posterior goes on beyond where the samples reach.",
        ("base", "Give a base that covers it."),
        "Narrow the prior.",
    ],
    Fault.SPIKE: [
        "A few samples hold over 2% of the weight, so the proposal has missed part of the posterior.",
        _REWRITE,
    ],
    Fault.RARE_TAIL: [
        "There is mass far out in the prior which the samples hardly reach, and which would change a mean "
        "or a deviation. It is usually a mere trace, on which no quantile depends. Narrow the prior to "
        "what is plausible."
    ],
    Fault.IMPRECISE: [
        "The chains have not mixed enough to give every mean and deviation to a tenth of a deviation, or to "
        "give the evidence (see `diagnostics.ess`). If more evaluations do not help, there may be many "
        "modes, as from labels or signs that can be swapped, or a tail may be very long or improper. Remove "
        "such symmetries, and give the priors lighter tails."
    ],
    Fault.DIVERGED: [
        "Many trajectories diverged, so the chains may miss a sharply curved part of the posterior. Look for "
        "a jump in the model, or for a scale whose prior lets it reach zero."
    ],
    Fault.MODE_MISSED: [
        "The chains seldom reach a mode that holds real mass, so the modes' shares are wrong. Use `sample` "
        "with the default method, which weighs each mode."
    ],
    Fault.PRIOR_MASS: [
        "`prior` times `log_prior` was hard to normalise, so the evidence is in doubt. The samples are not. "
        "Narrow `prior` to where `log_prior` has its mass."
    ],
}


def advice(status: int, words: Collection[str]) -> tuple[str, ...]:
    """A message for each fault. No sentence comes twice."""
    facts, said, messages = set(words), set(), []
    facts |= {"no cap"} if facts.isdisjoint((*CAPS, "max_evaluations", "emulator")) else set()
    facts |= (
        {"callable"}
        if "Atlas" in facts and facts.isdisjoint(("Tangents", "max_evaluations", "emulator"))
        else set()
    )
    for fault, parts in _ADVICE.items():
        if status & fault:
            pairs = (("", part) if isinstance(part, str) else part for part in parts)
            kept = [text for word, text in pairs if _holds(word, facts) and text not in said]
            said.update(kept)
            messages.append(" ".join(kept))
    return tuple(messages)


def _holds(word: str, facts: set[str]) -> bool:
    return word[4:] not in facts if word.startswith("not ") else not word or word in facts
