"""The six steps of the paper's summary, literally, in NumPy: an oracle, and a baseline for speed."""

import numpy as np


def six_steps(theta, alpha, jacobian, hessian, data, half_widths, epsilon, normals, compactness="curvature"):
    """One base point. `normals` are (m, d) standard normals. Returns samples, weights and compactness."""
    size = len(theta)
    # Step 2
    metric = jacobian.T @ jacobian
    pseudoinverse = np.linalg.solve(metric, jacobian.T)
    # Step 3
    term = np.linalg.svd(pseudoinverse / half_widths[:, None], compute_uv=False)[0] ** 2
    if compactness == "curvature":
        flat = hessian.reshape(len(alpha), -1)
        second_form = np.linalg.norm(flat - jacobian @ (pseudoinverse @ flat), axis=0).reshape(size, size)
        values, vectors = np.linalg.eigh(np.linalg.inv(metric))
        change = vectors * np.sqrt(values)
        term = max(term, np.linalg.eigvalsh(change.T @ second_form @ change)[-1])
    c = (1 if compactness == "constant" else term) / epsilon
    # Step 4
    beta = alpha + normals / np.sqrt(c)
    # Step 5
    samples = theta + (beta - alpha) @ pseudoinverse.T
    # Step 6
    offsets = alpha + (samples - theta) @ jacobian.T - data
    form = np.einsum("ms,ms->m", offsets @ jacobian, offsets @ pseudoinverse.T) / (1 + c)
    return samples, ((1 + c) / c) ** (size / 2) * np.exp(-form / 2), c


def error_weights(steps, weights, residual, jacobian, hessian, c):
    """eq:errorweights, eq:DeltaM and eq:DeltaI."""
    inverse = np.linalg.inv(jacobian.T @ jacobian)
    pulled = inverse @ jacobian.T @ residual
    v = np.einsum("n,nab,mb->ma", residual, hessian, steps)
    bent = np.einsum("nab,ma,mb->mn", hessian, steps, steps)
    delta_m = (
        v @ pulled
        + 1.5 * bent @ jacobian @ pulled
        + 0.5 * np.einsum("ma,ab,mb->m", v, inverse, v)
        + bent @ residual
    )
    delta_i = 0.5 * bent @ residual
    return delta_m / (delta_m + (1 + c) * (1 - delta_i)) * weights
