theory:
  camb:
    extra_args: {lens_potential_accuracy: 0, nonlinear: false}
likelihood:
  benchmarks.planck_like.PlanckLike:
params:
  ombh2: {prior: {min: 0.005, max: 0.1}, ref: 0.0224, proposal: 0.0002, latex: '\Omega_b h^2'}
  omch2: {prior: {min: 0.001, max: 0.99}, ref: 0.118, proposal: 0.002, latex: '\Omega_c h^2'}
  H0: {prior: {min: 40, max: 100}, ref: 68, proposal: 1, latex: 'H_0'}
  tau: {prior: {min: 0.01, max: 0.8}, ref: 0.06, proposal: 0.006, latex: '\tau'}
  logA: {prior: {min: 1.61, max: 3.91}, ref: 3.05, proposal: 0.02, drop: true, latex: '\ln(10^{10} A_s)'}
  As: {value: "lambda logA: 1e-10 * np.exp(logA)", latex: 'A_s'}
  ns: {prior: {min: 0.8, max: 1.2}, ref: 0.97, proposal: 0.005, latex: 'n_s'}
  omegam: {latex: '\Omega_m'}
  age: {latex: 't_0'}
sampler:
  tangentjax.cobaya.Tangentjax: {max_evaluations: 500, seed: 1}
output: benchmarks/out/planck_like
