description: >-
  Thesis section 2.8. A failure destroys every job, and no job is admitted during the repair.
kind: modulated
states:
  - {name: up, arrival_rate: 2, service_rate: 3.5}
  - {name: down, arrival_rate: 0, service_rate: 0}
transitions:
  - {from: up, to: down, rate: 0.2, effect: flush}
  - {from: down, to: up, rate: 0.9}
