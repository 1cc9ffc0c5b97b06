description: >-
  Towsley and Tripathi, section 4.2. Each request is copied to a buddy, at high priority, and then executed.
  The second class's losses are the requests that are unfinished at a failure.
kind: priority
service_rates: [8, 3]
failure_rate: 0.15
repair: {mean: 2, distribution: exponential}
arrivals_up:
  rate: 1.2
  batches:
    - {jobs: [1, 1], probability: 1}
