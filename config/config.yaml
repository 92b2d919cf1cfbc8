# Methods, variants and the experiment matrix. docs/configuration.md explains every key.

methods:
  # The default for users' own flows. No case changes it.
  morphing:
    representation: identity
    warp: true
    update: sampled
    tempering_steps: 24
    localisation: auto
    adaptive_inflation: true
    representation_error: true
    floors: false

  # The default for whole traces. No case changes it.
  smoother:
    representation: identity
    warp: true
    update: smoother
    floors: false

  # The smoother's usual rival: four updates of the prior's parameters, with a new run after each.
  es-mda:
    representation: identity
    update: es-mda

  # The fit that needs no ensemble: scipy's least squares, with members drawn from its usual covariance.
  least-squares:
    representation: identity
    update: least-squares

  # No assimilation: the forecast runs on.
  none:
    representation: identity
    update: none
    traces: null
    floors: false

  # The classical stochastic EnKF, on the fields themselves.
  enkf:
    representation: identity

  # The paper's update with its authors' training. Each case sets its own loss target and step cap.
  published:
    representation: network
    training:
      recipe: published
      first_learning_rate: 1e-2
      learning_rate: 1e-3
      loss_target: 2e-6
      first_max_steps: 20000
      max_steps: 20000

  # The paper's update with tuned training.
  chain:
    representation: network

  # Each member's network starts from its own random weights.
  independent:
    based_on: chain
    training: {strategy: independent}

  # What the paper's order gains, with and without our sliding of a parent's network onto its child.
  chain-unaligned:
    based_on: chain
    training: {align: false}

  random-order:
    based_on: chain
    training: {strategy: random}

  random-order-unaligned:
    based_on: random-order
    training: {align: false}

  # Our update of the networks. No case changes it.
  tempered:
    based_on: chain
    update: etkf
    tempering_steps: 12
    representation_error: true
    keep_residual: true

  # Rivals that need no network and no warp.
  log:
    representation: log

  normal-score:
    representation: normal-score

  particle:
    representation: identity
    update: particle

  # The default without one of its ingredients.
  morphing-unwarped: {based_on: morphing, warp: false, representation: log}
  morphing-unsampled: {based_on: morphing, update: etkf}
  morphing-trusting: {based_on: morphing, representation_error: false}
  morphing-global: {based_on: morphing, localisation: null, adaptive_inflation: false}

  # The default, with the `model_error` that a case gives it.
  morphing-model-error: {based_on: morphing}

  # The alternatives that the paper mentions in passing.
  chain-large:
    based_on: chain
    network: {hidden_layers: 6, width: 100}

  chain-per-variable:
    based_on: chain
    network_per_variable: true

  chain-weight-mean:
    based_on: chain
    mean: encoded

  # At the loss target of the blast wave in the authors' examples, which our tuned training can reach in minutes.
  chain-tight:
    based_on: chain
    training: {loss_target: 1e-5, batch_size: 256, max_steps: 12000, first_max_steps: 20000}

  # An example of a network of your own. docs/your-idea.md shows your own strategy, representation and update.
  chain-fourier:
    based_on: chain
    module: neural_enkf.network.fourier:FourierFeatures

# Factors on a case's observations. The case's file says how counts are rounded.
variants:
  baseline: {}
  A1: {noise: 0.2}
  A2: {noise: 2}
  B1: {sensors: 0.5}
  B2: {sensors: 2}
  C1: {interval: 2}
  C2: {interval: 0.5}

# Each block expands to cases x variants x methods x seeds. `all` is every variant that a case has.
matrix:
  # Every case and variant, and the alternatives.
  survey:
    - {cases: [tanh, burgers, sod, toro, blast], variants: all, methods: [chain, enkf], seeds: [0]}
    - {cases: [tanh, burgers, sod, toro, blast], methods: [independent], seeds: [0]}
    - cases: [colella, shu-osher, ring, six-charges, two-blasts, two-blasts-fine, building]
      variants: all
      methods: [morphing]
      seeds: [0]

  # The runs behind the claims in docs/reproduction.md.
  reproduction:
    - {cases: [tanh], methods: [enkf, chain, published, independent], seeds: &five [0, 1, 2, 3, 4]}
    - {cases: [burgers], methods: [chain, chain-weight-mean], seeds: *five}
    - {cases: [sod], variants: all, methods: [chain], seeds: *five}
    - {cases: [sod], methods: [enkf, published, chain-large, chain-per-variable], seeds: *five}
    - {cases: [blast], methods: [chain, chain-large], seeds: &three [0, 1, 2]}

  # Twenty seeds, also for docs/reproduction.md, so that a rare lost run shows.
  more-seeds:
    - cases: [tanh, sod]
      methods: [chain, enkf]
      seeds: &twenty [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
    - {cases: [sod], methods: [none], seeds: *twenty}
    - {cases: [blast], methods: [chain, none], seeds: *twenty}

  # The training strategies, also for docs/reproduction.md.
  strategies:
    - cases: [tanh]
      methods: &strategies [chain, chain-unaligned, random-order, random-order-unaligned, independent]
      seeds: *twenty
    - {cases: [sod], methods: *strategies, seeds: *five}
    - {cases: [burgers], methods: *strategies, seeds: *three}

  # The runs behind docs/comparison.md.
  compare:
    - cases: [tanh, burgers, sod, toro]
      methods: &rivals [morphing, tempered, chain, enkf, log, normal-score, particle, none]
      seeds: *five
    - {cases: [blast], methods: *rivals, seeds: *three}
    - cases: &fronts [colella, shu-osher, ring, six-charges]
      methods: &few [morphing, tempered, normal-score, none]
      seeds: *five
    - {cases: &planes [two-blasts, building], methods: *few, seeds: *three}
    - {cases: [two-blasts-fine], methods: *few, seeds: *three}

  # The default, less one ingredient at a time, also for docs/comparison.md.
  ablation:
    - cases: *fronts
      methods: &parts [morphing, morphing-unwarped, morphing-unsampled, morphing-trusting, morphing-global]
      seeds: *five
    - {cases: *planes, methods: *parts, seeds: *three}

  # Whole traces from a few fast sensors, also for docs/comparison.md.
  traces:
    - cases: [colella-traces, ring-traces, shu-osher-traces]
      methods: &smoothers [smoother, es-mda, least-squares, morphing, none]
      seeds: *five
    - {cases: [building-traces, two-blasts-traces], methods: *smoothers, seeds: *three}
    - {cases: [echo], methods: *smoothers, seeds: *five}

  # Another network on Sod, for docs/your-network.md.
  fourier:
    - {cases: [sod], methods: [chain, chain-fourier], seeds: *five}

  # The runs behind docs/flume.md.
  flume:
    - {cases: [flume], methods: [smoother, es-mda, morphing, morphing-model-error, tempered, enkf, none], seeds: *three}

  # The runs behind docs/tube-shots.md.
  stanford-tube:
    - cases: [stanford-tube, stanford-tube-2, stanford-tube-3]
      methods: [smoother, es-mda, none]
      seeds: *three
