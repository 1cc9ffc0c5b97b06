description: >-
  Towsley and Tripathi, section 4.1. Every request brings a job to execute. A remote one also brings
  communication, which preempts execution. The second class describes whole requests.
kind: priority
service_rates: [6, 3]
arrivals_up:
  rate: 1.25
  batches:
    - {jobs: [0, 1], probability: 0.6}
    - {jobs: [1, 1], probability: 0.4}
