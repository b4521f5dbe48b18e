float:
  any:
    - name: signfull
      module: ann_benchmarks.algorithms.signfull  # for VIBE, vibe.algorithms.signfull
      constructor: SignFull
      base_args: ["@metric"]
      docker_tag: ann-benchmarks-signfull
      disabled: false
      run_groups:
        tuned:
          args: [[0.9, 0.95, 0.99]]
          query_args: [[2, 4, 8, 12, 16, 24, 32, 48, 64, 128, 256], [1.2, 1.6, 2.4, 4]]
